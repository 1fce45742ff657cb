//! Event notifications on their way: for each recipient in order, one at a time, and until it has confirmed each. Pure.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bacnet_encoding::apdu::{Apdu, ConfirmedRequest, UnconfirmedRequest};
use bacnet_services::who_is::{DeviceInstanceRange, WhoIsRequest};
use bacnet_types::enums::{ConfirmedServiceChoice, UnconfirmedServiceChoice};
use bytes::Bytes;

use super::network::{Network, Station, encoded};
use super::segments::MAX_APDU;
use crate::base::time::{Mono, ms, secs};

pub(super) const APDU_TIMEOUT: Duration = secs(3);
pub(super) const APDU_RETRIES: u32 = 3;
/// After those retries it is not given up, but tried this seldom.
const TRY_AGAIN: Duration = secs(10);
/// Between messages that nobody confirms, so that a burst does not overrun their reader.
pub(super) const UNCONFIRMED_GAP: Duration = ms(5);
const MAX_WAITING: usize = 4096;
/// The invoke ids from here up are for events, and those below for COV.
pub(super) const FIRST_EVENT_ID: u8 = 128;

/// A confirmed request that has not been answered.
pub(super) struct Unanswered {
    pub(super) apdu: Apdu,
    pub(super) due: Mono,
    tries: u32,
}

impl Unanswered {
    pub(super) fn new(invoke_id: u8, service_choice: ConfirmedServiceChoice, service_request: Bytes) -> Self {
        let request = ConfirmedRequest {
            segmented: false,
            more_follows: false,
            segmented_response_accepted: false,
            max_segments: None,
            max_apdu_length: MAX_APDU,
            invoke_id,
            sequence_number: None,
            proposed_window_size: None,
            service_choice,
            service_request,
        };
        Self { apdu: Apdu::ConfirmedRequest(request), due: Mono::ZERO, tries: 0 }
    }

    /// Whether it is to be sent now.
    pub(super) fn takes_turn(&mut self, now: Mono) -> bool {
        let is_due = now >= self.due;
        if is_due {
            self.tries = self.tries.saturating_add(1);
            self.due = now + if self.is_overdue() { TRY_AGAIN } else { APDU_TIMEOUT };
        }
        is_due
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.tries > APDU_RETRIES + 1
    }
}

pub(super) fn unconfirmed(service_choice: UnconfirmedServiceChoice, service_request: Bytes) -> Apdu {
    Apdu::UnconfirmedRequest(UnconfirmedRequest { service_choice, service_request })
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Target {
    Station(Station),
    /// Its address is asked for with Who-Is.
    Device(u32),
}

#[derive(Default)]
struct Queue {
    station: Option<Station>,
    /// Each with whether it is to be confirmed.
    waiting: VecDeque<(Bytes, bool)>,
    sent: Option<(u8, Unanswered)>,
    rests_until: Mono,
    asks_again_at: Mono,
    has_asked_in_vain: bool,
}

#[derive(Default)]
pub(super) struct Recipients {
    queues: BTreeMap<Target, Queue>,
    last_id: u8,
    /// Notifications that a full queue has pushed out.
    pub(super) dropped: u64,
}

impl Recipients {
    /// Keeps a queue for each of these, and for no other. A device is first sought where it was `last_seen`.
    pub(super) fn adopt(&mut self, targets: &[Target], last_seen: &BTreeMap<u32, Station>) {
        self.queues.retain(|target, _| targets.contains(target));
        for target in targets {
            let station = match target {
                Target::Station(station) => Some(station.clone()),
                Target::Device(device) => last_seen.get(device).cloned(),
            };
            self.queues.entry(target.clone()).or_insert(Queue { station, ..Queue::default() });
        }
    }

    pub(super) fn push(&mut self, target: &Target, notification: Bytes, is_confirmed: bool) {
        let Some(queue) = self.queues.get_mut(target) else { return };
        if queue.waiting.len() >= MAX_WAITING {
            queue.waiting.pop_front();
            self.dropped += 1;
        }
        queue.waiting.push_back((notification, is_confirmed));
    }

    /// Takes in an I-Am. Gives whether it is from a recipient, at a new address.
    pub(super) fn bind(&mut self, device: u32, station: &Station) -> bool {
        let Some(queue) = self.queues.get_mut(&Target::Device(device)) else { return false };
        queue.has_asked_in_vain = false;
        queue.station.replace(station.clone()).as_ref() != Some(station)
    }

    pub(super) fn bindings(&self) -> impl Iterator<Item = (u32, &Station)> {
        self.queues.iter().filter_map(|(target, queue)| {
            if let Target::Device(device) = target { Some((*device, queue.station.as_ref()?)) } else { None }
        })
    }

    pub(super) fn stations(&self) -> impl Iterator<Item = &Station> {
        self.queues.values().filter_map(|queue| queue.station.as_ref())
    }

    pub(super) fn answered(&mut self, from: &Station, invoke_id: u8) {
        for queue in self.queues.values_mut().filter(|queue| queue.station.as_ref() == Some(from)) {
            queue.sent.take_if(|(id, _)| *id == invoke_id);
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.queues.values().all(|queue| queue.waiting.is_empty() && queue.sent.is_none())
    }

    /// Sends what is due. Gives when more may be, if that is within the second.
    pub(super) fn poll(&mut self, network: &mut Network, now: Mono) -> Option<Mono> {
        let mut in_use: Vec<u8> = self.queues.values().filter_map(|queue| Some(queue.sent.as_ref()?.0)).collect();
        let mut free_id = || loop {
            self.last_id = self.last_id.wrapping_add(1).max(FIRST_EVENT_ID);
            if !in_use.contains(&self.last_id) {
                in_use.push(self.last_id);
                break self.last_id;
            }
        };
        for (target, queue) in &mut self.queues {
            queue.look_for(target, network, now);
            queue.send(&mut free_id, network, now);
        }
        let paced = self
            .queues
            .values()
            .filter(|queue| queue.station.is_some() && queue.sent.is_none() && !queue.waiting.is_empty());
        paced.map(|queue| queue.rests_until).min()
    }

    pub(super) fn trouble(&self) -> Option<String> {
        self.queues.iter().find_map(|(target, queue)| match (target, &queue.station) {
            (Target::Device(device), None) if queue.has_asked_in_vain => Some(format!(
                "the recipient device {device} is not found; its alarms wait. Give its address, or a `bbmd`"
            )),
            (_, Some(station)) if queue.is_silent() => {
                Some(format!("the recipient {station} does not answer; its alarms wait"))
            }
            _ => None,
        })
    }
}

impl Queue {
    fn is_silent(&self) -> bool {
        self.sent.as_ref().is_some_and(|(_, sent)| sent.is_overdue())
    }

    /// A device may have moved before our start, or when it falls silent.
    fn look_for(&mut self, target: &Target, network: &mut Network, now: Mono) {
        let Target::Device(device) = target else { return };
        if (self.station.is_none() || self.asks_again_at.is_zero() || self.is_silent()) && now >= self.asks_again_at {
            self.has_asked_in_vain = !self.asks_again_at.is_zero();
            self.asks_again_at = now + TRY_AGAIN;
            let who_is =
                encoded(|buffer| WhoIsRequest { range: DeviceInstanceRange::single(*device).ok() }.encode(buffer));
            network.send(&Station::everyone(), &unconfirmed(UnconfirmedServiceChoice::WHO_IS, who_is));
        }
    }

    fn send(&mut self, free_id: &mut impl FnMut() -> u8, network: &mut Network, now: Mono) {
        let Some(station) = &self.station else { return };
        if self.sent.is_none() && now >= self.rests_until {
            match self.waiting.pop_front() {
                Some((notification, true)) => {
                    let id = free_id();
                    self.sent = Some((
                        id,
                        Unanswered::new(id, ConfirmedServiceChoice::CONFIRMED_EVENT_NOTIFICATION, notification),
                    ));
                }
                Some((notification, false)) => {
                    network.send(
                        station,
                        &unconfirmed(UnconfirmedServiceChoice::UNCONFIRMED_EVENT_NOTIFICATION, notification),
                    );
                    self.rests_until = now + UNCONFIRMED_GAP;
                }
                None => {}
            }
        }
        if let Some((_, sent)) = &mut self.sent
            && sent.takes_turn(now)
        {
            network.send(station, &sent.apdu);
        }
    }
}
