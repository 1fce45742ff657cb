//! The retained topics that this gateway has published, so that it can clear those it no longer needs, and no others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::discovery;
use super::topics::{BRIDGE_STATE, DEVICE_STATE, Topics};
use crate::config::Config;

/// The Home Assistant entities that a topic has ever announced, each as `platform.key`.
pub(super) type Entities = Arc<BTreeSet<String>>;

#[derive(Default, PartialEq)]
pub(super) struct Ledger(BTreeMap<String, Entities>);

/// As kept in the journal: devices of one model share one list.
#[derive(Default, Serialize, Deserialize)]
struct Stored {
    lists: Vec<Entities>,
    topics: BTreeMap<String, usize>,
}

impl Ledger {
    pub(super) fn parse(json: Option<&str>) -> Self {
        let Stored { lists, topics } = json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        let valid = topics.into_iter().filter(|(topic, _)| crate::config::is_topic(topic));
        Self(valid.map(|(topic, at)| (topic, lists.get(at).cloned().unwrap_or_default())).collect())
    }

    pub(super) fn to_json(&self) -> String {
        let mut stored = Stored::default();
        for (topic, entities) in &self.0 {
            let at = stored.lists.iter().position(|list| list == entities).unwrap_or_else(|| {
                stored.lists.push(entities.clone());
                stored.lists.len() - 1
            });
            stored.topics.insert(topic.clone(), at);
        }
        serde_json::to_string(&stored).unwrap_or_default()
    }

    /// Adds what `config` publishes. Gives whether that was news, and the topics that it no longer does.
    pub(super) fn adopt(&mut self, config: &Config) -> (bool, Vec<String>) {
        let topics = Topics::of(config);
        let none = Entities::default();
        let mut wanted: BTreeMap<String, Entities> =
            BRIDGE_STATE.iter().map(|leaf| (topics.bridge(leaf), none.clone())).collect();
        let mut lists: BTreeSet<Entities> = BTreeSet::new();
        for device in config.devices() {
            let has_settings = device.profile.shown(crate::profile::Role::Setting).next().is_some();
            let leaves = DEVICE_STATE.iter().filter(|leaf| has_settings || **leaf != "settings");
            wanted.extend(leaves.map(|leaf| (topics.device(&device.id, leaf), none.clone())));
            if let Some(topic) = discovery::topic(config, device) {
                let entities = Arc::new(
                    discovery::entities(config, device)
                        .into_iter()
                        .chain(self.entities(&topic).iter().cloned())
                        .collect(),
                );
                lists.insert(Arc::clone(&entities));
                wanted.insert(topic, lists.get(&entities).cloned().unwrap_or(entities));
            }
        }
        let obsolete = self.0.keys().filter(|topic| !wanted.contains_key(*topic)).cloned().collect();
        let is_news = wanted.iter().any(|(topic, entities)| self.0.get(topic) != Some(entities));
        self.0.extend(wanted);
        (is_news, obsolete)
    }

    pub(super) fn entities(&self, topic: &str) -> Entities {
        self.0.get(topic).cloned().unwrap_or_default()
    }

    pub(super) fn into_topics(self) -> Vec<String> {
        self.0.into_keys().collect()
    }

    pub(super) fn cleared(&mut self, topic: &str) {
        self.0.remove(topic);
    }
}
