# It runs as root, since the Supervisor gives /config, /data and the serial ports to root.
FROM scratch
ARG BUILD_ARCH
ARG BUILD_VERSION
ADD root-${BUILD_ARCH}.tar /
LABEL io.hass.type="app" io.hass.arch="${BUILD_ARCH}" io.hass.version="${BUILD_VERSION}"
ENV PATH=/usr/bin GENSET2MQTT_STATE_DIR=/data
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["genset2mqtt", "health", "--config", "/config/config.toml"]
CMD ["genset2mqtt", "run", "--config", "/config/config.toml", "--setup", "0.0.0.0:8099", "--ingress", "172.30.32.2"]
