//! Decides what to publish next. State is never queued: each topic is compared with what this connection last sent,
//! so a broker that is away or slow costs no memory.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::client::Message;
use super::ledger::Ledger;
use super::topics::Topics;
use super::{discovery, json};
use crate::device::{Alarms, Info, Link, Readings, Snapshot};
use crate::hub::{DeviceHandle, Roster};
use crate::journal::Stored;
use crate::time::{Mono, secs};

/// Unacknowledged messages at which routine ones wait, and at which even alarms do.
const ROUTINE_WINDOW: usize = 12;
const URGENT_WINDOW: usize = 40;
/// Unacknowledged bytes at which descriptions wait, since they are large and an alarm would queue behind them.
const BULK_BYTES: usize = 4096;
pub(super) const MAX_EVENTS_HELD: usize = 16;
const RETRY_REFUSED: Duration = secs(10);

/// What an acknowledgement settles.
#[derive(Debug)]
pub(super) enum Sent {
    State,
    Event(i64),
    Result(String, Box<Message>),
    Cleared,
}

/// What has been sent for one device.
#[derive(Default)]
struct Shown {
    online: Option<bool>,
    alarms: Option<Arc<Alarms>>,
    telemetry: Option<Arc<Readings>>,
    settings: Option<Arc<Readings>>,
    info: Option<Arc<std::collections::BTreeMap<String, String>>>,
    discovery: Option<[Option<String>; 2]>,
}

/// Takes `new` if it is not what was last sent.
fn renewed<'a, T>(shown: &mut Option<Arc<T>>, new: Option<&'a Arc<T>>) -> Option<&'a Arc<T>> {
    let new = new.filter(|new| !shown.as_ref().is_some_and(|old| Arc::ptr_eq(old, new)))?;
    *shown = Some(new.clone());
    Some(new)
}

/// What outlives a connection.
pub(super) struct Backlog<'a> {
    pub(super) events: &'a VecDeque<Stored>,
    pub(super) results: &'a mut VecDeque<(String, Message)>,
    pub(super) ledger: &'a Ledger,
}

/// One connection's.
pub(super) struct Publisher {
    roster: Arc<Roster>,
    shown: Vec<Shown>,
    obsolete: Vec<String>,
    max_packet: usize,
    in_flight: VecDeque<(Sent, String, usize)>,
    /// How many of the backlog's events are on their way, and when more may go.
    events_sent: usize,
    events_at: Mono,
    /// The device whose routine topics go first next time.
    turn: usize,
    /// A snapshot may hold something unsent.
    pub(super) dirty: bool,
    /// Ready to be handed to the link, in order.
    pub(super) outbox: Vec<Message>,
    /// Topics that were left out for their size.
    pub(super) too_large: Vec<String>,
}

impl Publisher {
    pub(super) fn new(roster: Arc<Roster>, obsolete: Vec<String>, max_packet: usize) -> Self {
        let (in_flight, outbox, too_large, events_at) = Default::default();
        let shown = roster.devices().map(|_| Shown::default()).collect();
        Self {
            roster,
            shown,
            obsolete,
            max_packet,
            in_flight,
            events_sent: 0,
            events_at,
            turn: 0,
            dirty: true,
            outbox,
            too_large,
        }
    }

    /// After a reload, everything is said again.
    pub(super) fn adopt(&mut self, roster: Arc<Roster>, obsolete: Vec<String>) {
        self.shown = roster.devices().map(|_| Shown::default()).collect();
        (self.roster, self.obsolete, self.dirty) = (roster, obsolete, true);
    }

    pub(super) fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    pub(super) fn has_room(&self) -> bool {
        self.in_flight.len() < URGENT_WINDOW
    }

    fn push(&mut self, message: Message, sent: Sent) {
        let size = message.topic.len()
            + message.payload.len()
            + message.correlation.as_ref().map_or(0, |data| data.len())
            + 16;
        if size > self.max_packet {
            return self.too_large.push(message.topic);
        }
        self.in_flight.push_back((sent, message.topic.clone(), size));
        self.outbox.push(message);
    }

    pub(super) fn retain(&mut self, device: &str, leaf: &str, payload: impl Into<bytes::Bytes>) {
        self.push(Message::new(Topics::of(&self.roster.config).device(device, leaf), payload, true), Sent::State);
    }

    /// Fills the window, the most urgent first. While `leaving`, devices are shown as offline.
    pub(super) fn fill(&mut self, backlog: Backlog<'_>, leaving: bool, now: Mono) {
        let roster = self.roster.clone();
        let devices: Vec<(&DeviceHandle, Snapshot)> = roster
            .devices()
            .take(if self.dirty { usize::MAX } else { 0 })
            .map(|device| (device, device.snapshot()))
            .collect();
        for (at, (device, snapshot)) in devices.iter().enumerate() {
            if !self.has_room() {
                return;
            }
            let online = (leaving || snapshot.link != Link::Unknown).then_some(snapshot.is_online() && !leaving);
            if let Some(alarms) = renewed(&mut self.shown[at].alarms, snapshot.alarms.as_ref()) {
                self.retain(&device.spec.id, "alarms", json(alarms));
            }
            if online.is_some() && std::mem::replace(&mut self.shown[at].online, online) != online {
                self.retain(&device.spec.id, "availability", if online == Some(true) { "online" } else { "offline" });
            }
        }
        while let Some(event) =
            backlog.events.get(self.events_sent).filter(|_| self.has_room() && self.events_at <= now)
        {
            self.events_sent += 1;
            self.push(
                Message::new(Topics::of(&roster.config).device(&event.device, "event"), event.json.clone(), false),
                Sent::Event(event.id),
            );
        }
        // Results may take only part of the window, so that a flood of refusals leaves room for telemetry.
        while self.in_flight.iter().filter(|(sent, ..)| matches!(sent, Sent::Result(..))).count() < ROUTINE_WINDOW - 2
            && self.has_room()
        {
            let Some((id, message)) = backlog.results.pop_front() else { break };
            // Whoever is told `confirmed` should already have the state that shows it.
            if let Some((at, device)) = roster.devices().enumerate().find(|(_, device)| device.spec.id == id) {
                self.readings(at, &id, &device.snapshot());
            }
            self.push(message.clone(), Sent::Result(id, Box::new(message)));
        }
        for at in (0..devices.len()).map(|step| (self.turn + step) % devices.len()).collect::<Vec<_>>() {
            if self.in_flight.len() >= ROUTINE_WINDOW {
                self.turn = at;
                return;
            }
            self.readings(at, &devices[at].0.spec.id, &devices[at].1);
        }
        while self.in_flight.len() < ROUTINE_WINDOW {
            let Some(topic) = self.obsolete.pop() else { break };
            self.push(Message::new(topic, "", true), Sent::Cleared);
        }
        self.dirty = !leaving && !self.describe(&roster, &devices, backlog.ledger);
    }

    fn readings(&mut self, at: usize, id: &str, snapshot: &Snapshot) {
        if let Some(telemetry) = renewed(&mut self.shown[at].telemetry, snapshot.telemetry.as_ref()) {
            self.retain(id, "telemetry", json(telemetry));
        }
        if let Some(settings) = renewed(&mut self.shown[at].settings, snapshot.settings.as_ref()) {
            self.retain(id, "settings", json(settings));
        }
    }

    /// Gives whether it got through them all.
    fn describe(&mut self, roster: &Roster, devices: &[(&DeviceHandle, Snapshot)], ledger: &Ledger) -> bool {
        let config = &roster.config;
        let crowded = |this: &Self| {
            this.in_flight.len() >= ROUTINE_WINDOW
                || this.in_flight.iter().map(|(.., size)| size).sum::<usize>() > BULK_BYTES
        };
        for (at, (DeviceHandle { spec, .. }, snapshot)) in devices.iter().enumerate() {
            if self.shown[at].info.as_ref().is_none_or(|shown| !Arc::ptr_eq(shown, &snapshot.facts)) {
                if crowded(self) {
                    return false;
                }
                self.shown[at].info = Some(snapshot.facts.clone());
                self.retain(&spec.id, "info", json(&Info { spec, snapshot, language: config.language }));
            }
            let facts = ["firmware", "serial"].map(|name| snapshot.facts.get(name));
            if config.home_assistant.is_some()
                && self.shown[at].discovery.as_ref().is_none_or(|shown| shown.each_ref().map(Option::as_ref) != facts)
            {
                if crowded(self) {
                    return false;
                }
                self.shown[at].discovery = Some(facts.map(|fact| fact.cloned()));
                if let Some(topic) = discovery::topic(config, spec) {
                    let payload = discovery::payload(config, spec, &snapshot.facts, &ledger.entities(&topic));
                    self.push(Message::new(topic, payload, true), Sent::State);
                }
            }
        }
        true
    }

    /// Brokers acknowledge in order. Gives what was settled, and its topic.
    pub(super) fn acknowledged(&mut self) -> Option<(Sent, String)> {
        self.in_flight.pop_front().map(|(sent, topic, _)| (sent, topic))
    }

    /// The backlog's first event has been taken off it.
    pub(super) fn event_delivered(&mut self) {
        self.events_sent = self.events_sent.saturating_sub(1);
    }

    /// The broker refused the backlog's first event. Order matters more than speed, so all wait and go again.
    pub(super) fn event_refused(&mut self, now: Mono) {
        (self.events_sent, self.events_at) = (0, now + RETRY_REFUSED);
    }

    /// The results that the broker may not have got, in order.
    pub(super) fn unsettled_results(self) -> impl DoubleEndedIterator<Item = (String, Message)> {
        self.in_flight
            .into_iter()
            .filter_map(|(sent, ..)| if let Sent::Result(id, message) = sent { Some((id, *message)) } else { None })
    }
}
