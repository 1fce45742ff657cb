//! Each recipient's place in the journal, so that none can lose another's events or hold them up.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::follower::{Entry, Link, Order};
use super::store::{Store, StoreError};
use super::{Batch, Stored};

/// Before a place's name, among the journal's notes.
pub(super) const NOTE: &str = "place/";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Saved {
    /// The first event that is not done.
    from: i64,
    note: Option<String>,
}

struct Place {
    link: Link,
    /// The first event that has not been given out.
    next: i64,
    /// Those that are owed from before that, in a journal that opened late.
    earlier: Range<i64>,
    /// How many events those two stand for.
    waiting: u64,
    /// Given out, and not done.
    open: VecDeque<i64>,
}

impl Place {
    fn first_undone(&self) -> i64 {
        self.open.iter().copied().chain(self.earlier.clone().next()).fold(self.next, i64::min)
    }
}

/// Where events are: on disk, and then those that are not yet.
#[derive(Clone, Copy)]
pub(super) struct Events<'a>(pub(super) Option<&'a Store>, pub(super) &'a VecDeque<Stored>);

impl Events<'_> {
    fn unwritten(&self, seqs: &Range<i64>) -> impl Iterator<Item = &Stored> {
        let mut events: Vec<&Stored> = self.1.iter().filter(|event| seqs.contains(&event.seq)).collect();
        events.sort_by_key(|event| event.seq);
        events.into_iter()
    }

    fn count(&self, seqs: &Range<i64>) -> u64 {
        self.0.and_then(|store| store.count_in_order(seqs).ok()).unwrap_or(0) + self.unwritten(seqs).count() as u64
    }

    fn read(&self, seqs: &Range<i64>, most: usize) -> Result<Vec<Stored>, StoreError> {
        let mut events = self.0.map_or(Ok(Vec::new()), |store| store.in_order(seqs, most))?;
        events.extend(self.unwritten(seqs).take(most - events.len()).cloned());
        Ok(events)
    }
}

#[derive(Default)]
pub(super) struct Places {
    saved: BTreeMap<String, Saved>,
    followed: BTreeMap<String, Place>,
    /// The names whose saved places have changed since they were last put in a batch.
    unsaved: Vec<String>,
}

impl Places {
    /// Takes in the places that the journal holds. Its events end before `end`.
    pub(super) fn recall(&mut self, notes: &BTreeMap<String, String>, end: i64) {
        for (name, json) in notes.iter().filter_map(|(name, json)| Some((name.strip_prefix(NOTE)?, json))) {
            let Ok(saved) = serde_json::from_str::<Saved>(json) else { continue };
            if let Some(place) = self.followed.get_mut(name) {
                place.earlier = saved.from..end;
                self.move_on(name);
            } else {
                self.saved.insert(name.to_owned(), saved);
            }
        }
    }

    /// `end` is after the newest event.
    pub(super) fn obey(&mut self, order: Order, events: Events<'_>, end: i64) {
        match order {
            Order::Follow { name, link, note } => {
                let saved = self.saved.entry(name.clone()).or_insert(Saved { from: end, note: None });
                let next = saved.from.min(end);
                let waiting = events.count(&(next..i64::MAX));
                link.counts.backlog.store(waiting, Ordering::Relaxed);
                link.counts.waiting.store(waiting, Ordering::Release);
                note.send(saved.note.clone()).ok();
                self.followed.insert(name.clone(), Place { link, next, earlier: 0..0, waiting, open: VecDeque::new() });
                self.move_on(&name);
            }
            Order::Done { name, seq, note } => {
                let (Some(place), Some(saved)) = (self.followed.get_mut(&name), self.saved.get_mut(&name)) else {
                    return;
                };
                if let Some(at) = place.open.iter().position(|open| *open == seq) {
                    place.open.drain(..=at);
                }
                saved.note = note.or(saved.note.take());
                self.move_on(&name);
            }
            Order::KeepOnly { prefix, names } => {
                let is_gone = |name: &String| name.starts_with(&prefix) && !names.contains(name);
                self.unsaved.extend(self.saved.extract_if(.., |name, _| is_gone(name)).map(|(name, _)| name));
                self.followed.retain(|name, _| !is_gone(name));
            }
        }
    }

    fn move_on(&mut self, name: &str) {
        if let (Some(place), Some(saved)) = (self.followed.get(name), self.saved.get_mut(name)) {
            saved.from = place.first_undone();
            self.unsaved.push(name.to_owned());
        }
    }

    pub(super) fn save(&mut self, batch: &mut Batch) {
        for name in std::mem::take(&mut self.unsaved) {
            let json = self.saved.get(&name).and_then(|saved| serde_json::to_string(saved).ok());
            batch.places.insert(format!("{NOTE}{name}"), json);
        }
    }

    pub(super) fn count_one_more(&mut self) {
        self.followed.values_mut().for_each(|place| place.waiting += 1);
    }

    /// After events have been dropped, or found.
    pub(super) fn recount(&mut self, events: Events<'_>) {
        for place in self.followed.values_mut() {
            let waiting = events.count(&place.earlier) + events.count(&(place.next..i64::MAX));
            place.link.counts.missed.fetch_add(place.waiting.saturating_sub(waiting), Ordering::Relaxed);
            place.waiting = waiting;
        }
    }

    /// Events that were only in memory have moved up, to make room for a journal that has opened late. Those that are
    /// given out keep the numbers that their recipients know them by.
    pub(super) fn shift(&mut self, by: i64) {
        self.followed.values_mut().for_each(|place| place.next = place.next.saturating_add(by));
    }

    /// Gives each recipient as much as it has room for.
    pub(super) fn feed(&mut self, events: Events<'_>) -> Result<(), StoreError> {
        let mut result = Ok(());
        for place in self.followed.values_mut() {
            result = result.and(place.feed(events));
        }
        result
    }
}

impl Place {
    fn feed(&mut self, events: Events<'_>) -> Result<(), StoreError> {
        self.link.counts.backlog.store(self.waiting + self.open.len() as u64, Ordering::Relaxed);
        self.link.counts.waiting.store(self.waiting, Ordering::Release);
        while self.waiting > 0 && !self.link.entries.is_closed() && self.link.entries.capacity() > 0 {
            let is_catching_up = !self.earlier.is_empty();
            let seqs = if is_catching_up { self.earlier.clone() } else { self.next..i64::MAX };
            let read = events.read(&seqs, self.link.entries.capacity())?;
            match (read.last().map(|last| last.seq.saturating_add(1)), is_catching_up) {
                (Some(next), true) => self.earlier.start = next,
                (Some(next), false) => self.next = next,
                (None, true) => self.earlier = 0..0,
                (None, false) => self.waiting = 0,
            }
            for Stored { seq, ts, device, json, .. } in read {
                self.waiting = self.waiting.saturating_sub(1);
                self.open.push_back(seq);
                self.link.entries.try_send(Entry { seq, ts, device, json }).ok();
            }
        }
        if self.waiting == 0 {
            self.earlier = 0..0;
        }
        self.link.counts.waiting.store(self.waiting, Ordering::Release);
        Ok(())
    }
}
