//! Wires the parts together, and takes them through start, reload and stop.

mod app;
mod names;
mod pulse;
mod service;
mod trends;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;
use tracing::{info, warn};

use self::names::Places;
pub(crate) use self::pulse::Pulse;
pub(crate) use self::service::{Signals, serve};
use crate::base::time::{Boot, Stamp, ms};
use crate::bus::{Bus, Sinks};
use crate::config::{Config, MAX_DEVICES};
use crate::device::Memory;
use crate::hub::{Hub, MAX_PENDING, Roster};
use crate::journal::{Journal, Recalled, Recorder};
use crate::outlet::web::report;
use crate::outlet::{self, Outlet, Supervisor, mqtt};

pub(crate) struct Gateway {
    sinks: Sinks,
    buses: Vec<Bus>,
    /// Of the devices that no bus is running.
    memories: BTreeMap<String, Memory>,
    places: Places,
    late: watch::Receiver<Option<Arc<Recalled>>>,
    outlets: Supervisor,
    sampling: tokio::task::JoinHandle<()>,
}

/// In the order in which they start.
#[cfg_attr(not(feature = "bacnet"), expect(unused_variables, reason = "only BACnet has a note of its own"))]
fn outlets(mqtt: mqtt::Inputs, notes: &BTreeMap<String, String>) -> Vec<Arc<dyn Outlet>> {
    vec![
        Arc::new(outlet::heartbeat::Heart),
        Arc::new(outlet::http::Http(&[outlet::web::routes, outlet::prometheus::routes])),
        Arc::new(outlet::modbus_tcp::ModbusTcp),
        Arc::new(outlet::notify::Notify { recorder: mqtt.recorder.clone(), report: report_since }),
        #[cfg(feature = "bacnet")]
        Arc::new(outlet::bacnet::BacnetIp::new(mqtt.recorder.clone(), notes.get(outlet::bacnet::NOTE).cloned())),
        Arc::new(mqtt::Mqtt::new(mqtt)),
    ]
}

fn report_since(config: &Config, since: Stamp) -> anyhow::Result<String> {
    report::write(config, &report::Scope { since: Some(since), ..Default::default() }, Stamp::now())
}

/// A machine that boots with no real-time clock does not, until a time service has set its clock.
fn knows_how_long_it_was_off(config: &Config, notes: &BTreeMap<String, String>, recorder: &Recorder) -> bool {
    const NOTE: &str = "boot";
    let boot = Boot::now().map(|boot| boot.id.to_string()).unwrap_or_default();
    let is_same_boot = notes.get(NOTE) == Some(&boot);
    if !is_same_boot {
        recorder.remember(NOTE, boot);
    }
    is_same_boot || config.trust_clock || crate::base::os::clock_is_synchronised()
}

impl Gateway {
    pub(crate) async fn start(config: Config) -> anyhow::Result<Self> {
        let config = Arc::new(config);
        let Journal { recorder, feed, health, recalled, late } =
            Journal::start(config.state_dir.clone(), config.max_events, config.mqtt.is_some())
                .context("cannot start the journal")?;
        let mut hub = Hub::new(config.clone(), health);
        hub.unstored_trends = recorder.unstored_trends();
        let (result_sender, results) = mpsc::channel(MAX_DEVICES * MAX_PENDING * 2);
        let Recalled { mut memories, requests, mut notes, .. } = recalled;
        if !knows_how_long_it_was_off(&config, &notes, &recorder) {
            memories.values_mut().for_each(Memory::end_silence);
        }
        let retained = notes.remove(mqtt::NOTE);
        let inputs = mqtt::Inputs { feed, results, recorder: recorder.clone(), requests, retained, late: late.clone() };
        let mut outlets = Supervisor::new(hub.clone(), outlets(inputs, &notes));
        outlets.apply(&config).await?;
        let sampling = tokio::spawn(trends::record(hub.clone(), recorder.clone()));
        let sinks = Sinks { hub, recorder, results: result_sender };
        let places = notes.get(names::NOTE).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        let mut gateway = Self { sinks, buses: Vec::new(), memories, places, late, outlets, sampling };
        gateway.run_buses(config).await;
        Ok(gateway)
    }

    pub(crate) fn hub(&self) -> &Hub {
        &self.sinks.hub
    }

    /// Stops the buses that `config` changes, starts the new ones, and leaves the rest alone.
    async fn run_buses(&mut self, config: Arc<Config>) {
        let same_language = self.hub().roster().config.language == config.language;
        let (mut kept, changed): (Vec<Bus>, Vec<Bus>) =
            self.buses.drain(..).partition(|bus| same_language && config.buses.contains(&bus.handle.spec));
        for bus in changed {
            self.memories.extend(bus.stop("the config was reloaded").await);
        }
        self.follow_names(&config);
        self.forget_recipients(&config);
        for spec in &config.buses {
            let bus = match kept.iter().position(|bus| bus.handle.spec == *spec) {
                Some(at) => kept.swap_remove(at),
                None => {
                    let names: Vec<&str> = spec.devices.iter().map(|device| device.id.as_str()).collect();
                    info!("{}: polling {} on {}", spec.name, names.join(", "), spec.line);
                    let recall = |id: &str| self.memories.remove(id).unwrap_or_default();
                    Bus::start(spec.clone(), config.language, recall, self.sinks.clone())
                }
            };
            self.buses.push(bus);
        }
        self.hub().roster.send_replace(Arc::new(Roster {
            config,
            buses: self.buses.iter().map(|bus| bus.handle.clone()).collect(),
        }));
        self.hub().announce();
    }

    /// Returns what the journal held, if it opens only after the start.
    pub(crate) async fn late_journal(&mut self) -> Arc<Recalled> {
        loop {
            if self.late.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
            if let Some(recalled) = self.late.borrow_and_update().clone() {
                return recalled;
            }
        }
    }

    /// Starts each bus again with what its devices had forgotten, so that every alarm that stood gets its clear.
    pub(crate) async fn recall(&mut self, recalled: &Recalled) {
        if recalled.memories.is_empty() {
            return;
        }
        info!("the journal has opened late, and the devices take back what it holds of them");
        for bus in std::mem::take(&mut self.buses) {
            self.memories.extend(bus.stop("the journal was opened").await);
        }
        for (id, old) in &recalled.memories {
            let new = self.memories.remove(id);
            self.memories.insert(id.clone(), names::recall(old.clone(), new, recalled.comes_out_of_turn));
        }
        self.run_buses(self.hub().roster().config.clone()).await;
    }

    /// One that comes back later must not be sent all that has happened meanwhile.
    fn forget_recipients(&self, config: &Config) {
        let recorder = &self.sinks.recorder;
        if config.bacnet.is_none() {
            recorder.keep_only("bacnet/", Vec::new());
        }
        let place = outlet::notify::PLACE;
        recorder.keep_only(place, config.notify.iter().map(|channel| format!("{place}{}", channel.name)).collect());
        self.hub()
            .notify
            .send_modify(|health| health.retain(|name, _| config.notify.iter().any(|it| it.name == *name)));
    }

    /// Hands each renamed device what its old name left.
    fn follow_names(&mut self, config: &Config) {
        let recorder = &self.sinks.recorder;
        for (id, was) in config.devices().filter_map(|spec| Some((&spec.id, spec.was.as_ref()?))) {
            let memory = self.memories.remove(was).map(|old| names::inherit(old, self.memories.remove(id)));
            if let Some(memory) = &memory {
                info!("{id}: it takes over the records and memory of {was}");
                self.memories.insert(id.clone(), memory.clone());
            }
            recorder.rename(was, id, memory);
        }
        let before = self.places.clone();
        self.places.note(config).iter().for_each(|warning| warn!("{warning}"));
        if self.places != before {
            recorder.remember(names::NOTE, serde_json::to_string(&self.places).unwrap_or_default());
        }
    }

    /// On an error the old config stays in force.
    pub(crate) async fn reload(&mut self, mut config: Config) -> anyhow::Result<()> {
        let old = self.hub().roster().config.clone();
        if config.state_dir != old.state_dir {
            warn!("state_dir changes only at a restart; {} stays in use", old.state_dir.display());
            config.state_dir.clone_from(&old.state_dir);
        }
        let config = Arc::new(config);
        if let Err(error) = self.outlets.apply(&config).await {
            self.outlets.apply(&old).await.unwrap_or_else(|error| warn!("{error:#}"));
            return Err(error);
        }
        self.sinks.recorder.set_limit(config.max_events);
        self.run_buses(config).await;
        Ok(())
    }

    /// A task has ended that never should. Half a gateway is worse than none, so the process should end too.
    pub(crate) fn has_died(&self) -> bool {
        self.buses.iter().any(Bus::has_died)
            || self.outlets.has_died()
            || self.sampling.is_finished()
            || self.hub().journal.has_changed().is_err()
    }

    /// Takes under two seconds, whatever the broker and the disk do.
    pub(crate) async fn stop(self) {
        self.sampling.abort();
        for bus in self.buses {
            bus.stop("the gateway stopped").await;
        }
        timeout(ms(1200), self.outlets.stop()).await.ok();
        timeout(ms(500), self.sinks.recorder.close()).await.ok();
    }
}
