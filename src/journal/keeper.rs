//! Numbers events, stores them, and hands them out in order until the broker has each. It blocks, so it has a thread.
//!
//! While the disk fails, events wait in memory instead, and are delivered all the same.

use std::collections::VecDeque;
use std::path::PathBuf;

use serde::Serialize;
use tracing::{error, info, warn};

use super::store::{self, Store, StoreError};
use super::{Batch, JournalHealth, JournalState, MAX_REQUEST_IDS, Recalled, Stored};
use crate::device::{Event, What};
use crate::time::Stamp;

const MAX_IN_MEMORY: usize = 5000;

pub(super) struct Keeper {
    folder: PathBuf,
    pub(super) max_events: u64,
    store: Option<Store>,
    /// What is not on disk yet.
    pub(super) batch: Batch,
    last_id: i64,
    /// The last id handed out, and those of them not yet acknowledged.
    fed: i64,
    unacknowledged: VecDeque<i64>,
    /// Dropped, and not yet reported by an event.
    unreported: u64,
    pub(super) health: JournalHealth,
}

impl Keeper {
    pub(super) fn open(folder: PathBuf, max_events: u64, now: Stamp) -> (Self, Recalled) {
        let (batch, unacknowledged, health) = Default::default();
        // Ids start from the clock, so that they keep growing even past a journal that was lost.
        let mut keeper = Self {
            folder,
            max_events,
            store: None,
            batch,
            last_id: now.0,
            fed: 0,
            unacknowledged,
            unreported: 0,
            health,
        };
        let recalled = keeper.attach().unwrap_or_default();
        (keeper, recalled)
    }

    fn attach(&mut self) -> Option<Recalled> {
        let opened = Store::open(&self.folder).or_else(|error| match error {
            StoreError::Corrupt(_) => self.set_aside(&error).and_then(|()| Store::open(&self.folder)),
            other => Err(other),
        });
        let (store, marks, recalled) = opened.map_err(|error| self.degrade(&error)).ok()?;
        self.store = Some(store);
        self.last_id = self.last_id.max(marks.last);
        self.health.dropped += marks.dropped;
        if marks.backlog > 0 || self.fed == 0 {
            // A journal that opens late may hold older events. Going back for them repeats some, which is allowed.
            self.fed = marks.delivered;
            self.health.backlog = marks.backlog + (self.batch.events.len() + self.unacknowledged.len()) as u64;
        }
        Some(recalled)
    }

    fn set_aside(&mut self, why: &StoreError) -> Result<(), StoreError> {
        self.store = None;
        let aside = store::set_aside(&self.folder)?.display().to_string();
        error!("journal: {why}; it is set aside as {aside}, and a new one is begun");
        self.health.set_aside = Some(aside);
        self.lose_stored();
        Ok(())
    }

    /// Gives up the undelivered events that only the disk has.
    fn lose_stored(&mut self) {
        let at_hand = self.batch.events.iter().filter(|event| event.id > self.fed).count() + self.unacknowledged.len();
        self.lose(self.health.backlog.saturating_sub(at_hand as u64));
    }

    fn degrade(&mut self, error: &StoreError) {
        let text = format!("{}: {error}", self.folder.join(store::FILE).display());
        if self.health.error.as_ref() != Some(&text) {
            error!("journal: {text}. Events are still delivered, but are kept only in memory");
        }
        (self.health.state, self.health.error) = (JournalState::MemoryOnly, Some(text));
    }

    fn failed(&mut self, error: &StoreError) {
        match error {
            StoreError::Corrupt(_) if self.set_aside(error).is_ok() => drop(self.attach()),
            _ => self.degrade(error),
        }
    }

    fn lose(&mut self, count: u64) {
        self.health.backlog = self.health.backlog.saturating_sub(count);
        self.report_lost(count);
    }

    pub(super) fn report_lost(&mut self, count: u64) {
        self.health.dropped += count;
        self.unreported += count;
    }

    pub(super) fn add(&mut self, event: Event) {
        #[derive(Serialize)]
        struct Numbered<'a> {
            id: i64,
            #[serde(flatten)]
            event: &'a Event,
        }
        self.last_id = self.last_id.saturating_add(1);
        let json = serde_json::to_string(&Numbered { id: self.last_id, event: &event }).unwrap_or_default();
        self.batch.events.push_back(Stored { id: self.last_id, ts: event.ts, device: event.device, json });
        self.health.backlog += 1;
    }

    pub(super) fn acknowledge(&mut self, id: i64) {
        let Some(at) = self.unacknowledged.iter().position(|each| *each == id) else { return };
        self.unacknowledged.drain(..=at);
        self.health.backlog = self.health.backlog.saturating_sub(at as u64 + 1);
        self.batch.notes.insert("delivered", id.to_string());
    }

    /// Writes what is waiting. A failing disk is tried again only with `retry`.
    pub(super) fn commit(&mut self, retry: bool, now: Stamp) {
        if retry && self.store.is_none() {
            self.attach();
        }
        self.write(retry);
        if self.batch.events.len() > MAX_IN_MEMORY {
            let fed = self.fed;
            let lost = self
                .batch
                .events
                .drain(..self.batch.events.len() - MAX_IN_MEMORY * 9 / 10)
                .filter(|event| event.id > fed)
                .count();
            self.lose(lost as u64);
        }
        self.batch.requests.drain(..self.batch.requests.len().saturating_sub(MAX_REQUEST_IDS));
        if self.unreported > 0 {
            let (count, total) = (std::mem::take(&mut self.unreported), self.health.dropped);
            warn!("journal: {count} events were dropped before the broker had them");
            self.add(Event { ts: now, device: "bridge".into(), what: What::EventsDropped { count, total } });
            self.batch.notes.insert("dropped", total.to_string());
            self.write(false);
        }
    }

    fn write(&mut self, retry: bool) {
        let wanted = retry || (self.health.state == JournalState::Ok && !self.batch.is_empty());
        let Some(store) = self.store.as_mut().filter(|_| wanted) else { return };
        match store
            .write(&self.batch)
            .inspect(|()| self.batch = Batch::default())
            .and_then(|()| store.prune(self.max_events, self.fed))
        {
            Ok(lost) => {
                if self.health.error.take().is_some() {
                    info!("journal: it can be written again");
                }
                self.health.state = JournalState::Ok;
                self.lose(lost);
            }
            Err(error) => self.failed(&error),
        }
    }

    /// Up to `room` more events for the broker: those on disk first, then those that could not be put there.
    pub(super) fn feed(&mut self, room: usize) -> Vec<Stored> {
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
        self.unacknowledged.extend(events.iter().map(|event| event.id));
        events
    }
}
