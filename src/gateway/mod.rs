//! Wires the parts together, and takes them through start, reload and stop.

mod service;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::{info, warn};

pub(crate) use self::service::{Signals, serve};
use crate::bus::{Bus, Wiring};
use crate::config::{Config, MAX_DEVICES};
use crate::device::Memory;
use crate::hub::{Hub, MAX_PENDING, Roster};
use crate::journal::Journal;
use crate::mqtt;
use crate::servers::Servers;
use crate::time::ms;

pub(crate) struct Gateway {
    wiring: Wiring,
    buses: Vec<Bus>,
    /// Of the devices that no bus is running.
    memories: BTreeMap<String, Memory>,
    mqtt: (watch::Sender<()>, JoinHandle<()>),
    servers: Servers,
}

impl Gateway {
    pub(crate) async fn start(config: Config) -> anyhow::Result<Self> {
        let config = Arc::new(config);
        let Journal { recorder, feed, health, recalled } =
            Journal::start(config.state_dir.clone(), config.max_events).context("cannot start the journal")?;
        let hub = Hub::new(config.clone(), health);
        let mut servers = Servers::new(hub.clone());
        servers.apply(&config).await?;
        let (verdict_sender, verdicts) = mpsc::channel(MAX_DEVICES * MAX_PENDING * 2);
        let (stop_sender, stop) = watch::channel(());
        let inputs = mqtt::Inputs { feed, verdicts, stop, requests: recalled.requests, retained: recalled.retained };
        let mqtt = (stop_sender, tokio::spawn(mqtt::Outlet::new(hub.clone(), recorder.clone(), inputs).run()));
        let wiring = Wiring { hub, recorder, verdicts: verdict_sender };
        let mut gateway = Self { wiring, buses: Vec::new(), memories: recalled.memories, mqtt, servers };
        gateway.run_buses(config).await;
        Ok(gateway)
    }

    pub(crate) fn hub(&self) -> &Hub {
        &self.wiring.hub
    }

    /// Stops the buses that `config` changes, starts the new ones, and leaves the rest alone.
    async fn run_buses(&mut self, config: Arc<Config>) {
        let same_language = self.hub().roster().config.language == config.language;
        let (mut kept, changed): (Vec<Bus>, Vec<Bus>) =
            self.buses.drain(..).partition(|bus| same_language && config.buses.contains(&bus.handle.spec));
        for bus in changed {
            self.memories.extend(bus.stop("the config was reloaded").await);
        }
        for spec in &config.buses {
            let bus =
                kept.iter().position(|bus| bus.handle.spec == *spec).map(|at| kept.swap_remove(at)).unwrap_or_else(
                    || {
                        info!(
                            "{}: polling {} on {}",
                            spec.name,
                            spec.devices.iter().map(|device| device.id.as_str()).collect::<Vec<_>>().join(", "),
                            spec.line
                        );
                        Bus::start(
                            spec.clone(),
                            config.language,
                            |id| self.memories.remove(id).unwrap_or_default(),
                            self.wiring.clone(),
                        )
                    },
                );
            self.buses.push(bus);
        }
        self.hub().roster.send_replace(Arc::new(Roster {
            config,
            buses: self.buses.iter().map(|bus| bus.handle.clone()).collect(),
        }));
        self.hub().announce();
    }

    /// On an error the old config stays in force.
    pub(crate) async fn reload(&mut self, mut config: Config) -> anyhow::Result<()> {
        let old = self.hub().roster().config.clone();
        if config.state_dir != old.state_dir {
            warn!("state_dir changes only at a restart; {} stays in use", old.state_dir.display());
            config.state_dir.clone_from(&old.state_dir);
        }
        if let Err(error) = self.servers.apply(&config).await {
            self.servers.apply(&old).await.unwrap_or_else(|error| warn!("{error:#}"));
            return Err(error);
        }
        self.wiring.recorder.set_limit(config.max_events);
        self.run_buses(Arc::new(config)).await;
        Ok(())
    }

    /// A task has ended that never should. Half a gateway is worse than none, so the process should end too.
    pub(crate) fn has_died(&self) -> bool {
        self.buses.iter().any(Bus::has_died) || self.mqtt.1.is_finished() || self.hub().journal.has_changed().is_err()
    }

    /// Takes under two seconds, whatever the broker and the disk do.
    pub(crate) async fn stop(self) {
        for bus in self.buses {
            bus.stop("the gateway stopped").await;
        }
        let (stop, task) = self.mqtt;
        stop.send_replace(());
        timeout(ms(1200), task).await.ok();
        timeout(ms(500), self.wiring.recorder.close()).await.ok();
    }
}
