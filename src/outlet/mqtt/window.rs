//! What one connection has sent and the broker has yet to acknowledge, by packet id. Pure.
//!
//! A broker may drop a message, or take two out of order. So each topic has one message on its way at a time.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::link::packet::{Outgoing, PACKET_TOO_LARGE, Terms, reason};
use super::refusals::{Cause, Kind, Refusals};
use crate::base::time::{Mono, secs};

/// A message is overdue once the broker has answered a ping that was sent this long after it. A slow link delays both.
pub(super) const OVERDUE_AFTER: Duration = secs(2);
/// Unacknowledged messages at which even alarms wait, and at which routine ones do.
const URGENT: usize = 40;
const ROUTINE: usize = 12;
/// Unacknowledged bytes at which descriptions wait, since they are large and an alarm would queue behind them.
const BULK_BYTES: usize = 4096;
const MAX_GIVEN_UP: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Priority {
    Urgent,
    Routine,
    Bulk,
}

#[derive(Debug)]
struct Flight<T> {
    tag: T,
    kind: Kind,
    topic: String,
    size: usize,
    sent: Mono,
}

/// How something that was sent ended.
#[derive(Debug, PartialEq)]
pub(super) enum Fate<T> {
    Delivered(T),
    Failed(T),
    /// It had been given up, and has come after all: perhaps after what was sent in its place.
    Late(T),
}

/// `T` tells its user what each message was.
#[derive(Debug)]
pub(super) struct Window<T> {
    terms: Terms,
    flights: BTreeMap<u16, Flight<T>>,
    given_up: VecDeque<(u16, T)>,
    last_id: u16,
    pub(super) refusals: Refusals,
    /// Ready to be handed to the link, in order.
    pub(super) outbox: Vec<(u16, Outgoing)>,
}

impl<T: Clone> Window<T> {
    pub(super) fn new(terms: Terms, refusals: Refusals) -> Self {
        Self { terms, flights: BTreeMap::new(), given_up: VecDeque::new(), last_id: 0, refusals, outbox: Vec::new() }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.flights.is_empty()
    }

    pub(super) fn oldest(&self) -> Option<Mono> {
        self.flights.values().map(|flight| flight.sent).min()
    }

    pub(super) fn is_on_its_way(&self, topic: &str) -> bool {
        self.flights.values().any(|flight| flight.topic == topic)
    }

    pub(super) fn has_any(&self, test: impl Fn(&T) -> bool) -> bool {
        self.flights.values().any(|flight| test(&flight.tag))
    }

    pub(super) fn has_room(&self, priority: Priority) -> bool {
        let most = if priority == Priority::Urgent { URGENT } else { ROUTINE };
        let bytes = || self.flights.values().map(|flight| flight.size).sum::<usize>();
        self.flights.len() < most.min(self.terms.max_in_flight) && (priority != Priority::Bulk || bytes() <= BULK_BYTES)
    }

    pub(super) fn may_send(&self, priority: Priority, kind: Kind, topic: &str, now: Mono) -> bool {
        let has_a_suspect = || self.flights.values().any(|flight| self.refusals.is_suspect(flight.kind, &flight.topic));
        self.has_room(priority)
            && !self.is_on_its_way(topic)
            && self.refusals.wait(kind, topic, now).is_zero()
            && !(self.refusals.is_suspect(kind, topic) && has_a_suspect())
    }

    /// The bytes that a payload on `topic` should keep within, if it can be shortened.
    pub(super) fn room_on(&self, topic: &str) -> usize {
        let most = if self.refusals.may_be_too_large(topic) { BULK_BYTES } else { usize::MAX };
        most.min(self.terms.max_packet).saturating_sub(topic.len() + 16)
    }

    /// False if it is too large to be sent at all.
    pub(super) fn send(&mut self, kind: Kind, outgoing: Outgoing, tag: T, now: Mono) -> bool {
        let (topic, size) = match &outgoing {
            Outgoing::Publish(message) => (message.topic.clone(), message.size()),
            Outgoing::Subscribe { filter, .. } => (format!("a subscription to {filter}"), 0),
        };
        if size > self.terms.max_packet {
            let why = format!("it is larger than the broker's limit or ours, {} bytes", self.terms.max_packet);
            self.refusals.refused(kind, &topic, &Cause::TooLarge(why), now);
            return false;
        }
        self.last_id = self.last_id % u16::MAX + 1;
        while self.flights.contains_key(&self.last_id) {
            self.last_id = self.last_id % u16::MAX + 1;
        }
        self.flights.insert(self.last_id, Flight { tag, kind, topic, size, sent: now });
        self.outbox.push((self.last_id, outgoing));
        true
    }

    pub(super) fn acknowledged(&mut self, id: u16, refusal: Option<u8>, now: Mono) -> Option<Fate<T>> {
        let Some(Flight { tag, kind, topic, .. }) = self.flights.remove(&id) else {
            let at = self.given_up.iter().position(|(own, _)| *own == id)?;
            return self.given_up.remove(at).map(|(_, tag)| Fate::Late(tag));
        };
        let cause = match refusal {
            None => {
                self.refusals.accepted(kind, &topic);
                return Some(Fate::Delivered(tag));
            }
            Some(PACKET_TOO_LARGE) => Cause::TooLarge(reason(PACKET_TOO_LARGE)),
            Some(code) => Cause::Refused(reason(code)),
        };
        self.refusals.refused(kind, &topic, &cause, now);
        Some(Fate::Failed(tag))
    }

    /// The broker has answered a ping that was sent at `pinged`.
    pub(super) fn give_up_overdue(&mut self, pinged: Mono, now: Mono) -> Vec<Fate<T>> {
        let mut failed = Vec::new();
        for (id, flight) in self.flights.extract_if(.., |_, flight| flight.sent + OVERDUE_AFTER <= pinged) {
            self.refusals.refused(flight.kind, &flight.topic, &Cause::Unacknowledged, now);
            self.given_up.push_front((id, flight.tag.clone()));
            failed.push(Fate::Failed(flight.tag));
        }
        self.given_up.truncate(MAX_GIVEN_UP);
        failed
    }

    /// Ends the connection. Gives what was unacknowledged.
    pub(super) fn close(&mut self) -> Vec<(T, Kind, String)> {
        std::mem::take(&mut self.flights).into_values().map(|flight| (flight.tag, flight.kind, flight.topic)).collect()
    }
}
