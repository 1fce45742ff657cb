# For prometheus-mqtt-exporter: each device's state and main readings. Run one for each node. See docs/guides/fleet.md.
mqtt:
  server: ssl://node1.example.com:8883
  user: exporter
  password: CHANGE-ME
  # Its own on each node, or the exporters throw each other off.
  client_id: state-node1
  qos: 0
  topic_path: sites/+/+/+
  # With the topic's last level, so that the severity of an event is not taken for that of the active alarms.
  device_id_regex: "sites/(?P<deviceid>.*)"
cache:
  # For ever: a state is published only when it changes.
  timeout: -1
metrics:
  # States hold until the next message, so each scrape stores them anew.
  - prom_name: genset_alarm_level
    mqtt_name: severity
    sensor_name_filter: "/alarms$"
    help: 0 with no alarm, 1 with a warning, 2 with a shutdown
    type: gauge
    omit_timestamp: true
    string_value_mapping: {map: {"none": 0, "warning": 1, "shutdown": 2}, error_value: -1}
  - prom_name: genset_ready
    mqtt_name: verdict
    sensor_name_filter: "/readiness$"
    help: 1 if ready, 0 if not, -1 if that cannot be told
    type: gauge
    omit_timestamp: true
    string_value_mapping: {map: {"ready": 1, "not_ready": 0}, error_value: -1}
  - prom_name: genset_test_overdue
    mqtt_name: test_overdue
    sensor_name_filter: "/readiness$"
    help: 1 if the routine test is overdue, 0 if not, -1 if that cannot be told
    type: gauge
    omit_timestamp: true
    string_value_mapping: {map: {"yes": 1, "no": 0}, error_value: -1}
  - prom_name: genset_uptime_seconds
    mqtt_name: uptime
    sensor_name_filter: "/bridge/health$"
    help: The gateway's uptime when it last reported, which it does at least once an hour
    type: gauge
    omit_timestamp: true
  # Readings keep the time of their arrival, so one that has become null leaves a gap.
  - prom_name: genset_battery_volts
    mqtt_name: values.battery_voltage
    sensor_name_filter: "/telemetry$"
    help: Battery voltage
    type: gauge
  - prom_name: genset_fuel_percent
    mqtt_name: values.fuel_level
    sensor_name_filter: "/telemetry$"
    help: Fuel level
    type: gauge
  - prom_name: genset_coolant_celsius
    mqtt_name: values.coolant_temperature
    sensor_name_filter: "/telemetry$"
    help: Coolant temperature
    type: gauge
  - prom_name: genset_run_hours
    mqtt_name: values.run_hours
    sensor_name_filter: "/telemetry$"
    help: The hour meter
    type: gauge
