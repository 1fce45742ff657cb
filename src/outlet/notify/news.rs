//! What a channel has yet to say, in bounded room however long it has been unable to.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::happening::{Happening, Weight};
use crate::base::time::Stamp;

/// Those that a message can list one by one. The rest are only in the tallies.
const MAX_LISTED: usize = 200;

/// All that has happened to one subject of one device.
#[derive(Debug)]
pub(super) struct Tally {
    pub(super) count: u64,
    pub(super) first: Stamp,
    /// The first of those that matter most.
    pub(super) worst: (Weight, Rc<Happening>),
    pub(super) last: Rc<Happening>,
}

#[derive(Debug, Default)]
pub(super) struct News {
    pub(super) listed: Vec<Rc<Happening>>,
    /// By device and subject.
    pub(super) tallies: BTreeMap<(String, String), Tally>,
    /// The devices whose trouble still stands.
    pub(super) reminders: BTreeSet<String>,
    /// The devices whose silence has ended, each with the events that it hid.
    pub(super) silences_ended: BTreeMap<String, u64>,
    /// Other channels that have stopped working, with why; or that work again.
    pub(super) channels: BTreeMap<String, Option<String>>,
    /// Events that the journal had to drop before this channel had them.
    pub(super) missed: u64,
    pub(super) has_summary: bool,
    /// Since when some of it has been worth a message, and since when one that must not wait.
    pub(super) since: Option<Stamp>,
    pub(super) urgent_since: Option<Stamp>,
    /// The happenings that are worth a message.
    pub(super) backlog: u64,
}

impl News {
    pub(super) fn add(&mut self, happening: Happening, weight: Weight, now: Stamp) {
        let is_listed = self.listed.len() < MAX_LISTED;
        let happening = Rc::new(if is_listed { happening } else { Happening { json: String::new(), ..happening } });
        if weight > Weight::Aside {
            self.note(now);
            self.backlog += 1;
        }
        if is_listed {
            self.listed.push(happening.clone());
        }
        let key = (happening.device.clone(), happening.subject().to_owned());
        let first =
            || Tally { count: 0, first: happening.ts, worst: (weight, happening.clone()), last: happening.clone() };
        let tally = self.tallies.entry(key).or_insert_with(first);
        tally.count += 1;
        if weight > tally.worst.0 {
            tally.worst = (weight, happening.clone());
        }
        tally.last = happening;
    }

    /// Something is worth a message.
    pub(super) fn note(&mut self, now: Stamp) {
        self.since.get_or_insert(now);
    }

    pub(super) fn count(&self) -> u64 {
        self.tallies.values().map(|tally| tally.count).sum()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.tallies.is_empty() && !self.has_more_than_happenings()
    }

    pub(super) fn has_more_than_happenings(&self) -> bool {
        let Self { reminders, silences_ended, channels, missed, has_summary, .. } = self;
        !reminders.is_empty() || !silences_ended.is_empty() || !channels.is_empty() || *missed > 0 || *has_summary
    }

    pub(super) fn of(&self, device: &str) -> impl Iterator<Item = &Tally> {
        self.tallies.iter().filter(move |((own, _), _)| own == device).map(|(_, tally)| tally)
    }

    /// The first of what matters most.
    pub(super) fn worst(&self) -> Option<&(Weight, Rc<Happening>)> {
        self.tallies.values().map(|tally| &tally.worst).min_by_key(|(weight, it)| (std::cmp::Reverse(*weight), it.ts))
    }

    /// Every device that it speaks of.
    pub(super) fn devices(&self) -> BTreeSet<&String> {
        let happened = self.tallies.keys().map(|(device, _)| device);
        happened.chain(&self.reminders).chain(self.silences_ended.keys()).collect()
    }
}
