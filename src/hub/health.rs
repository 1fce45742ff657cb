//! The payload of `bridge/health`.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::base::time::Stamp;
use crate::base::words::words;
use crate::journal::JournalHealth;

words! {
    #[derive(Default)]
    BusState {
        #[default] Starting = "starting",
        Ok = "ok",
        /// Some slaves do not answer, or some alarms cannot be read.
        Degraded = "degraded",
        Noisy = "noisy",
        /// The port is open, and nobody answers.
        Silent = "silent",
        NoPort = "no_port",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Counts {
    pub(crate) requests: u64,
    pub(crate) timeouts: u64,
    pub(crate) crc_errors: u64,
    pub(crate) truncated: u64,
    pub(crate) exceptions: u64,
}

/// One bus, as `bridge/health` shows it. Counts run from the bus's start.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct BusHealth {
    pub(crate) port: String,
    pub(crate) state: BusState,
    pub(crate) error: Option<String>,
    /// The share of the last minute that the line was in use.
    pub(crate) load: f64,
    #[serde(flatten)]
    pub(crate) counts: Counts,
    pub(crate) late_replies: u64,
    pub(crate) foreign_replies: u64,
    pub(crate) foreign_requests: u64,
    pub(crate) implausible_replies: u64,
    pub(crate) stray_bytes: u64,
    pub(crate) port_errors: u64,
    pub(crate) echo: bool,
    pub(crate) devices: BTreeMap<String, DeviceHealth>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct DeviceHealth {
    pub(crate) availability: &'static str,
    pub(crate) reason: Option<String>,
    pub(crate) alarms_readable: bool,
    #[serde(flatten)]
    pub(crate) counts: Counts,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct BrokerHealth {
    pub(crate) connected: bool,
    /// The broker, or the node of a cluster, that is in use.
    pub(crate) node: Option<String>,
    pub(crate) protocol: Option<&'static str>,
    pub(crate) client_id: String,
    pub(crate) connections: u64,
    pub(crate) requests_refused: u64,
    /// Since the start, with the headers of TLS, TCP and IP.
    pub(crate) bytes_sent: u64,
    pub(crate) bytes_received: u64,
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

/// An outlet other than MQTT.
#[derive(Clone, Debug, Hash, PartialEq, Serialize)]
pub(crate) struct OutletHealth {
    pub(crate) listening: bool,
    pub(crate) error: Option<String>,
}

/// A channel of notifications.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct ChannelHealth {
    pub(crate) kind: &'static str,
    /// The events that it has yet to tell.
    pub(crate) backlog: u64,
    pub(crate) last_success: Option<Stamp>,
    pub(crate) error: Option<String>,
    pub(crate) failing_since: Option<Stamp>,
}

#[derive(Serialize)]
pub(crate) struct GatewayHealth {
    pub(super) ts: Stamp,
    pub(super) version: &'static str,
    pub(crate) uptime: u64,
    pub(crate) buses: BTreeMap<String, BusHealth>,
    pub(crate) journal: JournalHealth,
    /// `None` if the config names no broker.
    pub(crate) mqtt: Option<BrokerHealth>,
    pub(crate) outlets: BTreeMap<&'static str, OutletHealth>,
    pub(crate) notify: BTreeMap<String, ChannelHealth>,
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
