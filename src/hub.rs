//! What the outlets share: the latest snapshot of each device and the health of each part, and nothing of a line.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::Serialize;
use tokio::sync::{mpsc, watch};

use crate::bus::Health;
use crate::config::{BusSpec, Config, DeviceSpec};
use crate::device::{Order, Snapshot};
use crate::journal::JournalHealth;
use crate::time::{Clock, Mono, Stamp, secs};

/// The orders that one device may have unfinished. As many stops again may join them.
pub(crate) const MAX_PENDING: usize = 8;

#[derive(Clone)]
pub(crate) struct DeviceHandle {
    pub(crate) spec: Arc<DeviceSpec>,
    snapshot: watch::Receiver<Snapshot>,
    index: usize,
    orders: mpsc::Sender<(usize, Order)>,
}

impl DeviceHandle {
    pub(crate) fn new(
        spec: Arc<DeviceSpec>,
        snapshot: watch::Receiver<Snapshot>,
        index: usize,
        orders: mpsc::Sender<(usize, Order)>,
    ) -> Self {
        Self { spec, snapshot, index, orders }
    }

    /// A copy, so that no outlet holds a lock that a line needs.
    pub(crate) fn snapshot(&self) -> Snapshot {
        self.snapshot.borrow().clone()
    }

    /// Gives the order back if its bus has stopped, or if it was checked against a config that a reload has replaced.
    pub(crate) fn submit(&self, order: Order) -> Option<Order> {
        if order.action.spec != self.spec {
            return Some(order);
        }
        self.orders.try_send((self.index, order)).err().map(|error| error.into_inner().1)
    }
}

/// A bus's health, and when its task last gave it.
pub(crate) struct Report {
    pub(crate) health: Health,
    pub(crate) at: Mono,
}

#[derive(Clone)]
pub(crate) struct BusHandle {
    pub(crate) spec: Arc<BusSpec>,
    pub(crate) devices: Vec<DeviceHandle>,
    pub(crate) report: watch::Receiver<Report>,
}

/// The config in force, and the buses that run it. A reload makes a new one.
pub(crate) struct Roster {
    pub(crate) config: Arc<Config>,
    pub(crate) buses: Vec<BusHandle>,
}

impl Roster {
    pub(crate) fn devices(&self) -> impl Iterator<Item = &DeviceHandle> + Clone {
        self.buses.iter().flat_map(|bus| &bus.devices)
    }

    pub(crate) fn device(&self, id: &str) -> Option<&DeviceHandle> {
        self.devices().find(|device| device.spec.id == id)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct BrokerHealth {
    pub(crate) connected: bool,
    pub(crate) protocol: Option<&'static str>,
    pub(crate) client_id: String,
    pub(crate) connections: u64,
    pub(crate) requests_refused: u64,
    pub(crate) error: Option<String>,
    /// Another gateway is on the base topic, or another client has the client id.
    pub(crate) clash: Option<String>,
    pub(crate) refused: Vec<Refused>,
}

/// A topic or subscription that the broker will not have.
#[derive(Clone, Debug, Hash, PartialEq, Serialize)]
pub(crate) struct Refused {
    pub(crate) topic: String,
    pub(crate) reason: String,
}

/// The payload of `bridge/health`.
#[derive(Serialize)]
pub(crate) struct GatewayHealth {
    ts: Stamp,
    version: &'static str,
    pub(crate) uptime: u64,
    pub(crate) buses: BTreeMap<String, Health>,
    pub(crate) journal: JournalHealth,
    pub(crate) mqtt: BrokerHealth,
    /// Why the last reload was refused.
    pub(crate) config_error: Option<String>,
}

impl GatewayHealth {
    /// As JSON of at most `room` bytes if it can be: the devices that are well are left out, and then all.
    pub(crate) fn within(mut self, room: usize) -> Vec<u8> {
        let mut json = serde_json::to_vec(&self).unwrap_or_default();
        for keeps_the_unwell in [true, false] {
            if json.len() > room {
                for bus in self.buses.values_mut() {
                    bus.devices.retain(|_, device| keeps_the_unwell && !device.alarms_readable);
                }
                json = serde_json::to_vec(&self).unwrap_or_default();
            }
        }
        json
    }
}

#[derive(Clone)]
pub(crate) struct Hub {
    pub(crate) clock: Clock,
    /// Differs for each start, which is how a second gateway on the base topic is noticed.
    pub(crate) instance: Arc<str>,
    pub(crate) roster: watch::Sender<Arc<Roster>>,
    pub(crate) journal: watch::Receiver<JournalHealth>,
    pub(crate) broker: watch::Sender<BrokerHealth>,
    pub(crate) config_error: watch::Sender<Option<String>>,
    changes: watch::Sender<()>,
}

impl Hub {
    pub(crate) fn new(config: Arc<Config>, journal: watch::Receiver<JournalHealth>) -> Self {
        Self {
            clock: Clock::start(),
            instance: format!("{:016x}", fastrand::u64(..)).into(),
            roster: watch::Sender::new(Arc::new(Roster { config, buses: Vec::new() })),
            journal,
            broker: watch::Sender::default(),
            config_error: watch::Sender::default(),
            changes: watch::Sender::default(),
        }
    }

    pub(crate) fn roster(&self) -> Arc<Roster> {
        self.roster.borrow().clone()
    }

    /// Tells the outlets that there is something new to look at.
    pub(crate) fn announce(&self) {
        self.changes.send_replace(());
    }

    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Every bus task has been round its loop lately. The slowest round is a dial with a slow name lookup.
    pub(crate) fn is_alive(&self) -> bool {
        self.roster()
            .buses
            .iter()
            .all(|bus| bus.report.has_changed().is_ok() && self.clock.mono() < bus.report.borrow().at + secs(45))
    }

    /// Changes when the health does in a way that should not wait for the next report.
    pub(crate) fn gist(&self) -> u64 {
        let mut gist = std::hash::DefaultHasher::new();
        for bus in &self.roster().buses {
            let health = &bus.report.borrow().health;
            health.state.hash(&mut gist);
            health.devices.values().for_each(|device| (device.availability, device.alarms_readable).hash(&mut gist));
        }
        let journal = self.journal.borrow();
        (
            journal.state,
            journal.dropped,
            journal.backlog > 16,
            &*self.config_error.borrow(),
            &self.broker.borrow().clash,
            &self.broker.borrow().refused,
        )
            .hash(&mut gist);
        gist.finish()
    }

    pub(crate) fn health(&self) -> GatewayHealth {
        GatewayHealth {
            ts: Stamp::now(),
            version: env!("CARGO_PKG_VERSION"),
            uptime: self.clock.mono().as_secs(),
            buses: self
                .roster()
                .buses
                .iter()
                .map(|bus| (bus.spec.name.clone(), bus.report.borrow().health.clone()))
                .collect(),
            journal: self.journal.borrow().clone(),
            mqtt: self.broker.borrow().clone(),
            config_error: self.config_error.borrow().clone(),
        }
    }
}
