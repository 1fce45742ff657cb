# Start it with `docker compose up -d`, and find the set-up page's code with `docker compose logs`.
services:
  genset2mqtt:
    image: genset2mqtt
    restart: unless-stopped
    # The broker knows the gateway by a name that is made from this one. Give each gateway its own.
    hostname: genset2mqtt
    environment:
      TZ: Etc/UTC
    ports:
      - "8485:8485"
    # With an Ethernet converter, remove devices and group_add.
    devices:
      - /dev/ttyUSB0:/dev/ttyUSB0
    group_add:
      - "20" # the adapter's group, from: stat -c %g /dev/ttyUSB0
    volumes:
      - config:/etc/genset2mqtt
      - journal:/var/lib/genset2mqtt
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true

volumes:
  config:
  journal:
