//! Numbers events, stores them, and hands them out in order until the broker has each. It blocks, so it has a thread.
//!
//! While the disk fails, events wait in memory instead, and are delivered all the same.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::PathBuf;

use serde::Serialize;
use tracing::{error, info, warn};

use super::redating::Era;
use super::store::{self, Store, StoreError};
use super::{Batch, Fed, JournalHealth, JournalState, Left, MAX_REQUEST_IDS, Recalled, Receipt, Record, Stored};
use crate::base::time::{Boot, Stamp};
use crate::device::{Event, Memory, What};

const MAX_IN_MEMORY: usize = 5000;
const ERA_NOTE: &str = "era";

pub(crate) struct Writer {
    folder: PathBuf,
    pub(super) max_events: u64,
    store: Option<Store>,
    /// A corrupt journal that may still have records to give.
    to_salvage: Option<PathBuf>,
    /// What is not on disk yet.
    pub(super) batch: Batch,
    last_id: i64,
    /// The last id handed out, and those not yet acknowledged, each with its device unless it has been numbered anew.
    fed: i64,
    unacknowledged: VecDeque<(i64, Option<String>)>,
    /// For each device that is passed over, its first undelivered id, and how many of its events have been.
    passed_over: BTreeMap<String, (i64, u64)>,
    /// The devices whose events are to be numbered anew, and those whose events have been.
    to_requeue: Vec<String>,
    requeued: Vec<String>,
    /// Dropped, and not yet reported by an event.
    unreported: u64,
    /// `None` until the clock is first looked at. It is then begun from what was `left`: an era, and the open dates.
    era: Option<Era>,
    left: (Option<Era>, BTreeSet<Stamp>),
    pub(super) health: JournalHealth,
}

impl Writer {
    pub(crate) fn open(folder: PathBuf, max_events: u64, now: Stamp) -> (Self, Recalled) {
        let (batch, unacknowledged, health) = Default::default();
        // Ids start from the clock, so that they keep growing even past a journal that was lost.
        let mut writer = Self {
            folder,
            max_events,
            store: None,
            to_salvage: None,
            batch,
            last_id: now.0,
            fed: 0,
            unacknowledged,
            passed_over: BTreeMap::new(),
            to_requeue: Vec::new(),
            requeued: Vec::new(),
            unreported: 0,
            era: None,
            left: Default::default(),
            health,
        };
        let recalled = writer.attach().unwrap_or_default();
        let era = recalled.notes.get(ERA_NOTE).and_then(|json| serde_json::from_str(json).ok());
        writer.left = (era, recalled.memories.values().flat_map(Memory::stamps).collect());
        writer.requeue();
        (writer, recalled)
    }

    fn attach(&mut self) -> Option<Recalled> {
        let opened = Store::open(&self.folder).or_else(|error| match error {
            StoreError::Corrupt(_) => self.set_aside(&error).and_then(|()| Store::open(&self.folder)),
            other => Err(other),
        });
        let (store, marks, recalled) = opened.map_err(|error| self.degrade(&error)).ok()?;
        if let Some(aside) = self.to_salvage.take() {
            let count = store.salvage(&aside);
            info!("journal: {count} records were saved from the old one");
        }
        self.store = Some(store);
        self.last_id = self.last_id.max(marks.last);
        self.health.dropped += marks.dropped;
        if marks.backlog > 0 || self.fed == 0 {
            // A journal that opens late may hold older events. Going back for them repeats some, which is allowed.
            self.fed = marks.delivered;
            self.health.backlog = marks.backlog + (self.batch.events.len() + self.unacknowledged.len()) as u64;
        }
        self.to_requeue.extend(marks.passed_over.keys().cloned());
        self.passed_over.extend(marks.passed_over);
        Some(recalled)
    }

    fn set_aside(&mut self, why: &StoreError) -> Result<(), StoreError> {
        self.store = None;
        let aside = self.to_salvage.insert(store::set_aside(&self.folder)?).display().to_string();
        error!("journal: {why}; it is set aside as {aside}, and a new one is begun");
        self.health.set_aside = Some(aside);
        let passed_over = std::mem::take(&mut self.passed_over);
        self.report_lost(passed_over.values().map(|(_, count)| count).sum());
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
        self.health.state = JournalState::MemoryOnly;
        self.health.error = Some(text);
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

    pub(crate) fn add(&mut self, event: Event) {
        #[derive(Serialize)]
        struct Numbered<'a> {
            id: i64,
            #[serde(flatten)]
            event: &'a Event,
        }
        self.last_id = self.last_id.saturating_add(1);
        let json = serde_json::to_string(&Numbered { id: self.last_id, event: &event }).unwrap_or_default();
        self.batch.records.extend(Record::of(self.last_id, &event, &json));
        self.batch.events.push_back(Stored { id: self.last_id, ts: event.ts, device: event.device, json });
        self.health.backlog += 1;
    }

    pub(crate) fn remember(&mut self, Left { device, memory, periods }: Left) {
        self.batch.periods.extend(periods.into_iter().map(|period| (device.clone(), period)));
        self.batch.memories.extend(serde_json::to_string(&memory).ok().map(|json| (device, json)));
    }

    /// Re-dates the records and periods of this boot if the clock has been stepped. Events stay as they were.
    pub(crate) fn follow_clock(&mut self, boot: Boot) {
        let is_first = self.era.is_none();
        let era =
            self.era.get_or_insert_with(|| Era::begin(self.left.0.take(), std::mem::take(&mut self.left.1), boot));
        let step = era.follow(boot);
        if is_first || step.is_some() {
            self.batch.notes.insert(ERA_NOTE, serde_json::to_string(era).unwrap_or_default());
        }
        let Some(step) = step else { return };
        info!("journal: the clock has moved by {} s, and the records since the boot move with it", step.by / 1000);
        self.batch.records.iter_mut().for_each(|record| step.redate_record(&mut record.ts, &mut record.json));
        self.batch.periods.iter_mut().for_each(|(_, period)| step.redate_period(period));
        match &mut self.batch.step {
            Some(unwritten) => unwritten.by = unwritten.by.saturating_add(step.by),
            None => self.batch.step = Some(step),
        }
    }

    /// Gives a device the records and periods of its old name and, with `memory`, its memory too.
    pub(crate) fn rename(&mut self, old: String, new: String, memory: Option<Memory>) {
        let Batch { records, periods, .. } = &mut self.batch;
        let names = records.iter_mut().map(|record| &mut record.device).chain(periods.iter_mut().map(|(name, _)| name));
        names.filter(|name| **name == old).for_each(|name| name.clone_from(&new));
        if let Some(memory) = memory {
            self.batch.memories.remove(&old);
            self.batch.forgotten.push(old.clone());
            self.remember(Left { device: new.clone(), memory, periods: Vec::new() });
        }
        self.batch.renamed.push((old, new));
    }

    /// Adds to the history what is not to be published.
    pub(crate) fn add_record(&mut self, record: Record) {
        self.batch.records.push(record);
    }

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
        }
    }

    /// This event needs no more feeding, nor any before it.
    pub(super) fn acknowledge(&mut self, id: i64) {
        let Some(at) = self.unacknowledged.iter().position(|(own, _)| *own == id) else { return };
        self.unacknowledged.drain(..=at);
        self.health.backlog = self.health.backlog.saturating_sub(at as u64 + 1);
        self.batch.notes.insert("delivered", id.to_string());
    }

    fn note_passed_over(&mut self) {
        self.health.passed_over = self.passed_over.values().map(|(_, count)| count).sum();
        self.batch.notes.insert("passed_over", serde_json::to_string(&self.passed_over).unwrap_or_default());
    }

    /// Numbers anew what has been asked for. A device whose events are on a failing disk waits for that.
    fn requeue(&mut self) {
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
        let stored = self.store.as_mut().map_or(Ok(0), |store| store.renumber(device, first, shift, &note))?;
        let is_moved = |event: &Stored| event.device == device && event.id >= first;
        let (moved, kept): (VecDeque<_>, _) = self.batch.events.drain(..).partition(is_moved);
        let count = stored + moved.len() as u64;
        self.batch.events = kept;
        self.batch.events.extend(moved.into_iter().map(|event| event.renumbered(shift)));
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

    /// Writes what is waiting. A failing disk is tried again only with `retry`.
    pub(crate) fn commit(&mut self, retry: bool, now: Stamp) {
        if retry && self.store.is_none() {
            self.attach();
        }
        self.write(retry);
        if !self.to_requeue.is_empty() && (retry || self.store.is_none() || self.health.state == JournalState::Ok) {
            self.requeue();
        }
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
        self.batch.records.drain(..self.batch.records.len().saturating_sub(MAX_IN_MEMORY));
        self.batch.periods.drain(..self.batch.periods.len().saturating_sub(MAX_IN_MEMORY));
        self.batch.requests.drain(..self.batch.requests.len().saturating_sub(MAX_REQUEST_IDS));
        if self.unreported > 0 {
            let count = std::mem::take(&mut self.unreported);
            let total = self.health.dropped;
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
            .write(&self.batch, self.era.as_ref().map(|era| era.id))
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

    /// Up to `room` more for the outlet.
    pub(crate) fn next(&mut self, room: usize) -> Vec<Fed> {
        let mut fed: Vec<Fed> = self.requeued.drain(..self.requeued.len().min(room)).map(Fed::Requeued).collect();
        fed.extend(self.feed(room - fed.len()).into_iter().map(Fed::Event));
        fed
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
        self.unacknowledged.extend(events.iter().map(|event| (event.id, Some(event.device.clone()))));
        events
    }
}

impl Stored {
    /// With a later id, and its very first as `first_id`.
    fn renumbered(self, shift: i64) -> Self {
        let id = self.id.saturating_add(shift);
        let rest = self.json.split_once(',').and_then(|(_, rest)| rest.strip_suffix('}')).unwrap_or_default();
        let first_id =
            if rest.contains(r#","first_id":"#) { String::new() } else { format!(r#","first_id":{}"#, self.id) };
        Self { id, json: format!(r#"{{"id":{id},{rest}{first_id}}}"#), ..self }
    }
}
