//! What the broker will not have, and when each may be tried again. Pure, and it outlives a connection.
//!
//! Some brokers refuse by hanging up, and say nothing of why. So whatever was unacknowledged then is suspect, suspects
//! are sent one at a time, and one that is alone at the next hang-up is taken for the cause.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::base::time::{Mono, secs};
use crate::hub::Refused;

const MAX_LISTED: usize = 32;

/// How much a message matters, and whom its topic is from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// State, events and results.
    Vital,
    Subscription,
    Readiness,
    Info,
    Discovery,
    Digests,
    Clearing,
    /// A result for a device that there is not.
    Stray,
    /// A result on the sender's response topic.
    Response,
}

impl Kind {
    /// Any sender can make up new topics of this kind, so they are judged as one.
    pub(super) fn is_a_senders(self) -> bool {
        matches!(self, Self::Stray | Self::Response)
    }

    /// A broker that hangs up over one is likely to over the rest.
    fn rests_as_one(self) -> bool {
        !matches!(self, Self::Vital | Self::Subscription)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Cause {
    Refused(String),
    TooLarge(String),
    Unacknowledged,
    HungUp,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Topic(String),
    Kind(Kind),
}

#[derive(Debug)]
struct Refusal {
    topic: String,
    cause: Cause,
    count: u32,
    until: Mono,
}

#[derive(Debug, Default)]
pub(super) struct Refusals {
    standing: BTreeMap<Subject, Refusal>,
    suspects: BTreeSet<String>,
    /// Each try is paid for, so whatever is not vital waits longer.
    pub(super) is_metered: bool,
    /// For the log.
    pub(super) news: Vec<String>,
}

/// The first wait, how many times longer each next one is, and the longest. Each hang-up costs everything else a moment.
fn waits(kind: Kind, cause: &Cause) -> (Duration, u32, Duration) {
    match (kind, cause) {
        (Kind::Stray | Kind::Response, Cause::HungUp) => (secs(600), 4, secs(86_400)),
        (Kind::Stray | Kind::Response, _) => (secs(0), 1, secs(0)),
        (Kind::Vital, Cause::HungUp) => (secs(5), 3, secs(900)),
        (_, Cause::HungUp) => (secs(60), 4, secs(21_600)),
        (Kind::Vital | Kind::Readiness, _) => (secs(1), 2, secs(30)),
        (Kind::Subscription, _) => (secs(5), 2, secs(60)),
        _ => (secs(10), 2, secs(3600)),
    }
}

impl Refusal {
    fn reason(&self) -> &str {
        match &self.cause {
            Cause::Refused(why) | Cause::TooLarge(why) => why,
            Cause::Unacknowledged => "never acknowledged; it may be throttling",
            Cause::HungUp => "it hangs up on this; check its ACL, and its limit on a message's size",
        }
    }
}

impl Refusals {
    fn of_topic(&self, topic: &str) -> Option<&Refusal> {
        if self.standing.is_empty() { None } else { self.standing.get(&Subject::Topic(topic.to_owned())) }
    }

    /// How long `topic` has yet to wait.
    pub(super) fn wait(&self, kind: Kind, topic: &str, now: Mono) -> Duration {
        let refusals = [self.of_topic(topic), self.standing.get(&Subject::Kind(kind))];
        refusals.into_iter().flatten().map(|refusal| refusal.until.saturating_sub(now)).max().unwrap_or_default()
    }

    pub(super) fn is_suspect(&self, kind: Kind, topic: &str) -> bool {
        let has_hung_up = |refusal: Option<&Refusal>| refusal.is_some_and(|refusal| refusal.cause == Cause::HungUp);
        self.suspects.contains(topic)
            || has_hung_up(self.of_topic(topic))
            || has_hung_up(self.standing.get(&Subject::Kind(kind)))
    }

    /// Its size may be why the broker did not take it.
    pub(super) fn may_be_too_large(&self, topic: &str) -> bool {
        self.of_topic(topic).is_some_and(|refusal| matches!(refusal.cause, Cause::TooLarge(_) | Cause::HungUp))
    }

    pub(super) fn accepted(&mut self, kind: Kind, topic: &str) {
        self.suspects.remove(topic);
        self.standing.retain(|subject, refusal| {
            refusal.topic != topic && !(*subject == Subject::Kind(kind) && refusal.cause != Cause::HungUp)
        });
    }

    pub(super) fn refused(&mut self, kind: Kind, topic: &str, cause: &Cause, now: Mono) {
        self.suspects.remove(topic);
        let (first, growth, longest) = match waits(kind, cause) {
            (first, growth, longest) if self.is_metered && kind != Kind::Vital => (first, growth * 2, longest * 48),
            usual => usual,
        };
        if kind.is_a_senders() {
            return self.note(Subject::Kind(kind), topic, cause, (first, growth, longest), now);
        }
        self.note(Subject::Topic(topic.to_owned()), topic, cause, (first, growth, longest), now);
        // The others of its kind get their turn before it has its next.
        if kind.rests_as_one() && *cause == Cause::HungUp {
            self.note(Subject::Kind(kind), topic, cause, (first / 4, growth, longest / 4), now);
        }
    }

    fn note(&mut self, subject: Subject, topic: &str, cause: &Cause, waits: (Duration, u32, Duration), now: Mono) {
        let (first, growth, longest) = waits;
        let count = self.standing.get(&subject).map_or(0, |refusal| refusal.count);
        let until = now + first.saturating_mul(growth.saturating_pow(count)).min(longest);
        let refusal = Refusal { topic: topic.to_owned(), cause: cause.clone(), count: count.saturating_add(1), until };
        let is_known = count > 0 || self.standing.values().any(|other| other.topic == topic);
        if !is_known && self.standing.len() < MAX_LISTED {
            self.news.push(format!("the broker will not have {topic}: {}", refusal.reason()));
        }
        self.standing.insert(subject, refusal);
    }

    /// The connection ended with these unacknowledged. Gives whether one of them is taken for the cause.
    pub(super) fn hung_up(&mut self, unacknowledged: &[(Kind, String)], now: Mono) -> bool {
        let senders = unacknowledged.iter().find(|(kind, _)| kind.is_a_senders());
        let culprit = senders.or(unacknowledged.iter().find(|(kind, topic)| self.is_suspect(*kind, topic)));
        let own = unacknowledged.iter().filter(|(kind, _)| !kind.is_a_senders());
        self.suspects.extend(own.map(|(_, topic)| topic.clone()));
        if let Some((kind, topic)) = culprit {
            self.refused(*kind, topic, &Cause::HungUp, now);
        }
        culprit.is_some()
    }

    /// For `bridge/health`: descriptions last, as they are many and matter least.
    pub(super) fn list(&self) -> Vec<Refused> {
        let mut list: Vec<Refused> = Vec::new();
        let mut all: Vec<&Refusal> = self.standing.values().collect();
        all.sort_by_key(|refusal| refusal.topic.ends_with("/config") || refusal.topic.ends_with("/info"));
        for refusal in all {
            if list.len() < MAX_LISTED && !list.iter().any(|listed| listed.topic == refusal.topic) {
                list.push(Refused { topic: refusal.topic.clone(), reason: refusal.reason().to_owned() });
            }
        }
        list
    }
}
