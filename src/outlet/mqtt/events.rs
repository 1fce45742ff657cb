//! The events on their way from the journal to the broker. Pure, and it outlives a connection.
//!
//! Subscribers drop an event whose id is not above the last that they saw. So only one is ever on its way; and a device
//! whose events the broker keeps refusing is passed over, and has them numbered anew behind everyone else's.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::base::time::{Mono, ms, secs};
use crate::journal::{Fed, Receipt, Stored};

const MAX_AT_HAND: usize = 16;
/// A device whose event must wait longer than this is passed over.
const LONGEST_HOLD_UP: Duration = secs(2);
/// Numbering anew rewrites each event, so a device with many waits that much longer between tries.
const WAIT_FOR_EACH: Duration = ms(100);

#[derive(Debug)]
struct PassedOver {
    /// When its events are asked for again; `None` once they have been.
    until: Option<Mono>,
}

#[derive(Debug, Default)]
pub(super) struct Events {
    queue: VecDeque<Fed>,
    passed_over: BTreeMap<String, PassedOver>,
    /// A device has just been passed over. Until the journal has that on disk nothing more goes, or after a kill its
    /// event would come with an id below one that has been seen.
    pub(super) awaits_journal: bool,
    /// For the journal.
    pub(super) receipts: Vec<Receipt>,
}

impl Events {
    pub(super) fn has_room(&self) -> bool {
        self.queue.len() < MAX_AT_HAND
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn push(&mut self, fed: Fed) {
        self.queue.push_back(fed);
    }

    /// The event that is next. `wait` tells how long a device's topic is refused for.
    pub(super) fn next(&mut self, wait: impl Fn(&str) -> Duration, now: Mono) -> Option<&Stored> {
        for (device, passed) in &mut self.passed_over {
            if passed.until.take_if(|until| *until <= now).is_some() {
                self.receipts.push(Receipt::Requeue(device.clone()));
            }
        }
        loop {
            match self.queue.front()? {
                Fed::Requeued(device) => drop(self.passed_over.remove(device)),
                Fed::Rewound => {}
                Fed::Event(event) => {
                    let wait = wait(&event.device);
                    if wait <= LONGEST_HOLD_UP && !self.passed_over.contains_key(&event.device) {
                        break;
                    }
                    self.awaits_journal |= !self.passed_over.contains_key(&event.device);
                    let passed =
                        self.passed_over.entry(event.device.clone()).or_insert(PassedOver { until: Some(now + wait) });
                    passed.until = passed.until.map(|until| until + WAIT_FOR_EACH);
                    self.receipts.push(Receipt::PassedOver(event.id));
                }
            }
            self.queue.pop_front();
        }
        match self.queue.front()? {
            Fed::Event(event) if !self.awaits_journal => Some(event),
            _ => None,
        }
    }

    pub(super) fn delivered(&mut self, id: i64) {
        if self.queue.pop_front_if(|first| matches!(first, Fed::Event(event) if event.id == id)).is_some() {
            self.receipts.push(Receipt::Delivered(id));
        }
    }
}
