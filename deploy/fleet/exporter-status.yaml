# For prometheus-mqtt-exporter: whether each site is connected, which is a bare word and no JSON. Run one for each node. See docs/guides/fleet.md.
mqtt:
  server: ssl://node1.example.com:8883
  user: exporter
  password: CHANGE-ME
  # Its own on each node, or the exporters throw each other off.
  client_id: status-node1
  qos: 0
  topic_path: sites/+/bridge/status
  device_id_regex: "sites/(?P<deviceid>.*)"
  metric_per_topic_config:
    metric_name_regex: ".*/(?P<metricname>.*)"
cache:
  # For ever: a sound site says this once.
  timeout: -1
metrics:
  - prom_name: genset_site_online
    mqtt_name: status
    help: 1 while the site's gateway is connected
    type: gauge
    omit_timestamp: true
    string_value_mapping: {map: {"online": 1}, error_value: 0}
