blueprint:
  name: Engine alarm notification (genset2mqtt)
  description: >-
    Notifies when a controller has a new alarm, when its alarms have cleared, when it is not ready to start, and when it
    has been unreachable for a while.
    It goes by the retained alarm state, so an alarm that is active when Home Assistant comes back is told too.
  domain: automation
  homeassistant:
    min_version: 2025.10.0
  input:
    alarm_sensors:
      name: Devices
      description: The sensor called "Alarm" of each device.
      selector:
        entity:
          multiple: true
          filter:
            integration: mqtt
            domain: binary_sensor
            device_class: problem
    ready_sensors:
      name: Readiness
      description: The sensor called "Ready to start" of each device.
      default: []
      selector:
        entity:
          multiple: true
          filter:
            integration: mqtt
            domain: binary_sensor
    only_shutdowns:
      name: Only while there is a shutdown
      default: false
      selector:
        boolean:
    unreachable_for:
      name: Unreachable for
      default:
        minutes: 2
      selector:
        duration:
    notify:
      name: How to notify
      description: The variables `title` and `message` hold the text.
      default:
        - action: persistent_notification.create
          data:
            title: "{{ title }}"
            message: "{{ message }}"
      selector:
        action:

mode: queued
max: 50

triggers:
  - id: changed
    trigger: state
    entity_id: !input alarm_sensors
  - id: readiness
    trigger: state
    entity_id: !input ready_sensors
  - id: unreachable
    trigger: state
    entity_id: !input alarm_sensors
    to: unavailable
    for: !input unreachable_for

variables:
  only_shutdowns: !input only_shutdowns
  before: "{{ trigger.from_state.attributes.get('labels', []) if trigger.from_state else [] }}"
  active: "{{ trigger.to_state.attributes.get('labels', []) if trigger.to_state else [] }}"
  severe: >-
    {{ 'shutdown' in [trigger.from_state, trigger.to_state] | select | map(attribute='attributes.severity', default='') }}
  title: "{{ device_name(trigger.entity_id) }}"
  message: >-
    {% if trigger.id == 'unreachable' %}The controller or its gateway cannot be reached.
    {% elif trigger.id == 'readiness' %}
    {% if active | reject('in', before) | list %}Not ready: {{ active | join(', ') }}
    {% elif before and trigger.to_state and trigger.to_state.state == 'on' %}It is ready to start again.
    {% endif %}
    {% elif only_shutdowns and not severe %}
    {% elif active | reject('in', before) | list %}{{ active | join(', ') }}
    {% elif before and not active and trigger.to_state and trigger.to_state.state != 'unavailable' %}The alarms have cleared.
    {% endif %}

conditions:
  - "{{ message != '' }}"

actions:
  - sequence: !input notify
