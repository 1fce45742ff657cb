//! Home Assistant's device-based discovery: one retained message describes a device and all of its entities.

mod entities;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::topics::Topics;
use crate::config::{Config, DeviceSpec};
use crate::words::stable_hash;

const DEFAULT_BASE: &str = "genset2mqtt";

fn slug(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_lowercase()
}

/// Names this gateway among others on one broker. The hash keeps `a/b` and `a_b` apart.
fn node(config: &Config) -> String {
    match config.mqtt.base_topic.as_str() {
        DEFAULT_BASE => DEFAULT_BASE.into(),
        base => format!("{DEFAULT_BASE}_{:08x}", stable_hash(base) >> 32),
    }
}

/// `None` when discovery is off.
pub(super) fn topic(config: &Config, device: &DeviceSpec) -> Option<String> {
    Some(format!("{}/device/{}/{}/config", config.home_assistant.as_ref()?.discovery_prefix, node(config), device.id))
}

/// Each as `platform.key`.
pub(super) fn entities(config: &Config, device: &DeviceSpec) -> Vec<String> {
    entities::all(config, device).map(|entity| format!("{}.{}", entity.platform, entity.key)).collect()
}

/// Of the entities `announced` at some time, those that are gone are named with their platform alone, which is
/// what makes Home Assistant remove them.
pub(super) fn payload(
    config: &Config,
    device: &DeviceSpec,
    facts: &BTreeMap<String, String>,
    announced: &BTreeSet<String>,
) -> Vec<u8> {
    let (topics, model) = (Topics::of(config), &device.profile.model);
    let unique = format!("{}:{}", node(config), device.id);
    let base = &config.mqtt.base_topic;
    let prefix = slug(&format!("{} {}", if base == DEFAULT_BASE { "" } else { base }, device.id));
    let mut about = json!({ "ids": [unique], "name": device.label, "mdl": model.name });
    let maker = Some(&model.maker).filter(|maker| !maker.is_empty());
    for (key, text) in
        [("mf", maker), ("sw", facts.get("firmware")), ("hw", facts.get("hardware")), ("sn", facts.get("serial"))]
    {
        text.into_iter().for_each(|text| about[key] = text.as_str().into());
    }
    let head = json!({
        "dev": about,
        "o": { "name": DEFAULT_BASE, "sw": env!("CARGO_PKG_VERSION") },
        "avty": [{ "t": topics.bridge("status") }, { "t": topics.device(&device.id, "availability") }],
        "avty_mode": "all",
        "stat_t": topics.device(&device.id, "telemetry"),
    });

    // Written entity by entity, as hundreds of JSON trees at once would be most of the gateway's memory.
    let mut text = super::json(&head);
    text.pop();
    text.extend(br#","cmps":{"#);
    let mut add = |name: &str, entity: &Value| {
        text.extend(format!("{}:{entity},", Value::from(name.replacen('.', "-", 1))).bytes())
    };
    let mut gone: BTreeSet<&str> = announced.iter().map(String::as_str).collect();
    for entities::Entity { platform, key, mut options } in entities::all(config, device) {
        let name = format!("{platform}.{key}");
        options["p"] = platform.into();
        options["uniq_id"] = format!("{unique}:{key}").into();
        options["def_ent_id"] = format!("{platform}.{prefix}_{}", slug(&key)).into();
        add(&name, &options);
        gone.remove(name.as_str());
    }
    for name in gone {
        add(name, &json!({ "p": name.split('.').next() }));
    }
    text.pop();
    text.extend(b"}}");
    text
}
