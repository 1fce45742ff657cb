//! The broker's place in the journal. Its subscribers drop an event whose id is not above the last that they saw, so
//! whatever reaches them out of turn is numbered anew first.

use std::collections::VecDeque;

use tracing::info;

use super::Writer;
use crate::journal::store::{Marks, StoreError};
use crate::journal::{Fed, Receipt, Stored};

/// A larger id is none of ours, and would not survive a JSON parser that counts in floating point.
const MAX_ID: i64 = 1 << 52;

impl Writer {
    pub(crate) fn take(&mut self, receipt: Receipt) {
        match receipt {
            Receipt::Delivered(id) => self.acknowledge(id),
            Receipt::PassedOver(id) => {
                if let Some((_, Some(device))) = self.unacknowledged.iter().find(|(own, _)| *own == id) {
                    self.passed_over.entry(device.clone()).or_insert((id, 0)).1 += 1;
                    self.note_passed_over();
                }
                self.acknowledge(id);
            }
            Receipt::Requeue(device) => self.to_requeue.push(device),
            Receipt::IdsAbove(id) => {
                self.rise_above(id);
                self.rewind();
            }
        }
    }

    pub(in crate::journal) fn set_has_broker(&mut self, has_broker: bool) {
        if std::mem::replace(&mut self.has_broker, has_broker) && !has_broker {
            let owed = self.health.backlog + self.health.passed_over;
            if owed > 0 {
                info!(
                    "journal: there is no broker now, so {owed} events will not be published; they stay in the history"
                );
            }
            self.is_rewound = true;
            self.write_off_if_no_broker();
        }
    }

    /// Counts every event as delivered, so that a broker which is named later is not sent the past.
    pub(super) fn write_off_if_no_broker(&mut self) {
        if self.has_broker {
            return;
        }
        self.unacknowledged.clear();
        self.to_requeue.clear();
        self.requeued.clear();
        self.passed_over.clear();
        self.note_passed_over();
        (self.delivered, self.fed, self.health.backlog) = (self.last_id, self.last_id, 0);
        self.batch.notes.insert("delivered", self.delivered.to_string());
    }

    /// This event needs no more feeding, nor any before it.
    pub(in crate::journal) fn acknowledge(&mut self, id: i64) {
        let Some(at) = self.unacknowledged.iter().position(|(own, _)| *own == id) else { return };
        self.unacknowledged.drain(..=at);
        self.health.backlog = self.health.backlog.saturating_sub(at as u64 + 1);
        self.delivered = id;
        self.batch.notes.insert("delivered", id.to_string());
    }

    /// Takes back what has been fed and not acknowledged, to feed it again.
    fn rewind(&mut self) {
        self.unacknowledged.clear();
        (self.fed, self.is_rewound) = (self.delivered, true);
        let stored = self.store.as_ref().and_then(|store| store.count_after(self.delivered).ok()).unwrap_or(0);
        self.health.backlog =
            stored + self.batch.events.iter().filter(|event| event.id > self.delivered).count() as u64;
    }

    /// The broker has seen this id. If it is of an event that was in this journal, that event may simply go again.
    fn rise_above(&mut self, seen: i64) {
        let is_ours = seen <= self.vouched_for
            && (self.batch.events.iter().any(|event| event.id == seen)
                || self.store.as_ref().is_some_and(|store| store.holds(seen)));
        if !is_ours && seen > self.delivered && seen < MAX_ID {
            self.last_id = self.last_id.max(seen);
            let first = self.store.as_ref().and_then(|store| store.first_after(self.delivered));
            let first = first.or(self.batch.events.iter().map(|event| event.id).find(|id| *id > self.delivered));
            if first.is_some_and(|first| first <= seen) {
                info!("journal: the broker has seen later ids than ours, so those that are owed are raised");
                self.renumber_owed(self.delivered);
            }
        }
        self.vouched_for = i64::MAX;
    }

    /// Fits a journal that has opened late in before the events of this process.
    pub(super) fn take_in(&mut self, marks: &Marks) {
        let has_fed = self.fed > 0;
        let first = self.batch.events.iter().map(|event| event.seq).fold(self.first_id, i64::min);
        let shift = marks.last.saturating_add(1).saturating_sub(first);
        if shift > 0 {
            self.batch.events = self.batch.events.drain(..).map(|event| event.moved(shift)).collect();
            let passed_over = self.passed_over.values_mut().map(|(first, _)| first);
            let delivered = Some(&mut self.delivered).filter(|id| **id > 0);
            let records = self.batch.records.iter_mut().map(|record| &mut record.id);
            let ids = passed_over.chain(delivered).chain(records).chain([&mut self.last_id]);
            ids.for_each(|id| *id = id.saturating_add(shift));
            self.places.shift(shift);
        }
        if has_fed && marks.backlog > 0 {
            self.renumber_owed(marks.delivered);
        }
        self.delivered = self.delivered.max(marks.delivered);
        if has_fed {
            self.batch.notes.insert("delivered", self.delivered.to_string());
        }
        if !has_fed || shift > 0 || marks.backlog > 0 {
            self.rewind();
            self.is_rewound = has_fed;
        }
    }

    /// Puts all that is owed above every other id: on disk from after `stored_after`, and then in memory.
    fn renumber_owed(&mut self, stored_after: i64) {
        if let Some((store, first)) =
            self.store.as_mut().and_then(|store| store.first_after(stored_after).map(|first| (store, first)))
        {
            let shift = self.last_id.saturating_add(1).saturating_sub(first);
            match store.renumber(None, first, shift, None) {
                Ok(_) => self.last_id = self.last_id.saturating_add(shift),
                Err(error) => self.failed(&error),
            }
        }
        let delivered = self.delivered;
        let Some(first) = self.batch.events.iter().map(|event| event.id).find(|id| *id > delivered) else { return };
        let shift = self.last_id.saturating_add(1).saturating_sub(first);
        let raise = |event: Stored| if event.id >= first { event.renumbered(shift) } else { event };
        self.batch.events = self.batch.events.drain(..).map(raise).collect();
        self.batch.records.iter_mut().filter(|record| record.id >= first).for_each(|record| record.renumber(shift));
        self.last_id = self.batch.events.back().map_or(self.last_id, |event| event.id);
    }

    fn note_passed_over(&mut self) {
        self.health.passed_over = self.passed_over.values().map(|(_, count)| count).sum();
        self.batch.notes.insert("passed_over", serde_json::to_string(&self.passed_over).unwrap_or_default());
    }

    /// Numbers anew what has been asked for. A device whose events are on a failing disk waits for that.
    pub(super) fn requeue(&mut self) {
        for device in std::mem::take(&mut self.to_requeue) {
            match self.passed_over.get(&device).copied().map_or(Ok(()), |(first, _)| self.renumber(&device, first)) {
                Ok(()) => self.requeued.push(device),
                Err(error) => {
                    self.failed(&error);
                    self.to_requeue.push(device);
                }
            }
        }
    }

    fn renumber(&mut self, device: &str, first: i64) -> Result<(), StoreError> {
        let shift = self.last_id.saturating_add(1).saturating_sub(first);
        let mut others = self.passed_over.clone();
        let (_, passed) = others.remove(device).unwrap_or_default();
        let note = serde_json::to_string(&others).unwrap_or_default();
        let stored =
            self.store.as_mut().map_or(Ok(0), |store| store.renumber(Some(device), first, shift, Some(&note)))?;
        let is_moved = |event: &Stored| event.device == device && event.id >= first;
        let (moved, kept): (VecDeque<_>, _) = self.batch.events.drain(..).partition(is_moved);
        let count = stored + moved.len() as u64;
        self.batch.events = kept;
        self.batch.events.extend(moved.into_iter().map(|event| event.renumbered(shift)));
        let records = self.batch.records.iter_mut().filter(|record| record.device == device && record.id >= first);
        records.for_each(|record| record.renumber(shift));
        self.last_id = self.last_id.saturating_add(shift);

        // The copies that have been fed are void, and are passed over like the rest.
        let mut void = 0;
        for (_, own) in &mut self.unacknowledged {
            void += u64::from(own.take_if(|own| own == device).is_some());
        }
        self.health.backlog += passed.min(count) + void;
        self.report_lost(passed.saturating_sub(count));
        self.passed_over = others;
        self.note_passed_over();
        Ok(())
    }

    /// Up to `room` more for the outlet.
    pub(crate) fn next(&mut self, room: usize) -> Vec<Fed> {
        let mut fed = Vec::new();
        if room > 0 && std::mem::take(&mut self.is_rewound) {
            fed.push(Fed::Rewound);
        }
        fed.extend(self.requeued.drain(..self.requeued.len().min(room - fed.len())).map(Fed::Requeued));
        fed.extend(self.feed(room - fed.len()).into_iter().map(Fed::Event));
        fed
    }

    /// Up to `room` more events for the broker: those on disk first, then those that could not be put there.
    pub(in crate::journal) fn feed(&mut self, room: usize) -> Vec<Stored> {
        if room == 0 || self.health.backlog <= self.unacknowledged.len() as u64 {
            return Vec::new();
        }
        let mut events = match self.store.as_ref().map(|store| store.after(self.fed, room)) {
            Some(Ok(events)) => events,
            Some(Err(error)) => {
                self.failed(&error);
                // Live events must not wait for a disk that cannot be read.
                self.lose_stored();
                Vec::new()
            }
            None => Vec::new(),
        };
        let room = room - events.len();
        events.extend(self.batch.events.iter().filter(|event| event.id > self.fed).take(room).cloned());
        self.fed = events.last().map_or(self.fed, |event| event.id);
        self.unacknowledged.extend(events.iter().map(|event| (event.id, Some(event.device.clone()))));
        events
    }
}
