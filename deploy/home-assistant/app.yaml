name: genset2mqtt
slug: genset2mqtt
description: Generator, fire-pump, marine-engine and transfer-switch controllers, over RS485
uart: true
services:
  - mqtt:want
ingress: true
panel_icon: mdi:engine
panel_title: Engines
map:
  - type: addon_config
    read_only: false
backup_pre: genset2mqtt snapshot /data
backup_post: genset2mqtt snapshot /data --discard
# A snapshot without this file has come by a restore.
backup_exclude:
  - "*snapshot.local"
