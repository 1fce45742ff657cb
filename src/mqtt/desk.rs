//! The one way from a message to a write: it turns requests into orders or refusals, and verdicts into results. Pure.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use jiff::tz::TimeZone;
use serde::Serialize;

use super::client::Message;
use super::payload::Payload;
use super::topics::{Topics, Verb, may_respond_to};
use crate::config::Config;
use crate::device::{Action, Event, Order, SEND_WITHIN, Status, Ticket, Verdict, What};
use crate::hub::MAX_PENDING;
use crate::journal::MAX_REQUEST_IDS;
use crate::profile::{Effect, Value};
use crate::time::{Mono, Now, Stamp, secs};
use crate::words::stable_hash;

/// How often the broker is pinged while anything may be written.
pub(super) const PING_EVERY: Duration = secs(2);
/// Results that may wait for the broker. Refusals past this get none.
const MAX_RESULTS: usize = 1024;
/// Refusals get an event each in a burst of this many, and then one each [`REFUSAL_EVERY`].
const REFUSAL_BURST: u32 = 200;
const REFUSAL_EVERY: Duration = secs(10);

/// What the desk must ask of the world.
pub(super) trait Surroundings {
    /// Why the device takes no orders now, if it does not.
    fn refusal(&self, device: &str) -> Option<String>;
    fn clock_is_synchronised(&self) -> bool;
    fn time_zone(&self) -> Result<TimeZone, String>;
}

/// The newest so many keys.
#[derive(Default)]
struct Recent {
    order: VecDeque<u64>,
    keys: BTreeSet<u64>,
}

impl Recent {
    fn insert(&mut self, key: u64) {
        if self.keys.insert(key) {
            self.order.push_back(key);
        }
        if self.order.len() > MAX_REQUEST_IDS {
            self.order.pop_front().map(|oldest| self.keys.remove(&oldest));
        }
    }
}

#[derive(Serialize)]
struct Answer<'a> {
    id: &'a Option<serde_json::Value>,
    command: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: &'a Option<Value>,
    status: Status,
    reason: &'a Option<String>,
    ts: Stamp,
}

#[derive(Default)]
pub(super) struct Desk {
    /// Kept apart, so that a flood of refused ids cannot push out one that was acted on.
    admitted: Recent,
    refused: Recent,
    /// Unfinished orders for each device: its stops, and the others.
    pending: BTreeMap<(String, bool), usize>,
    /// The time up to which the allowance for refusal events is spent.
    spent_until: Mono,
    /// For each device, the refusals with no event, and those of them with no result either.
    flood: BTreeMap<String, (u64, u64)>,
    flood_reported: Mono,
    pub(super) refusals: u64,
    /// To be published, each with the device that it is about.
    pub(super) results: VecDeque<(String, Message)>,
    /// To be journalled.
    pub(super) events: Vec<Event>,
    pub(super) new_ids: Vec<u64>,
}

impl Desk {
    pub(super) fn new(admitted: Vec<u64>) -> Self {
        let mut desk = Self::default();
        admitted.into_iter().for_each(|key| desk.admitted.insert(key));
        desk
    }

    /// `fresh_since` is the earliest time at which the broker can have got the message. The order that comes out
    /// must end in [`Self::conclude`].
    pub(super) fn examine(
        &mut self,
        config: &Config,
        message: &Message,
        fresh_since: Mono,
        world: &impl Surroundings,
        now: Now,
    ) -> Option<Order> {
        let (device, verb, name) = Topics::of(config).parse(&message.topic)?;
        let payload = Payload::parse(&message.payload);
        let short = |text: &str| text.chars().take(64).collect::<String>();
        let ticket = Ticket {
            device: short(device),
            name: short(name),
            id: payload.id.clone(),
            response_topic: message.response_topic.clone().filter(|topic| may_respond_to(config, topic)),
            correlation: message.correlation.as_ref().filter(|data| data.len() <= 256).map(|data| data.to_vec()),
            ..Ticket::default()
        };
        let key = payload
            .id
            .as_ref()
            .map(|id| stable_hash(format!("{device}\n{}", id.as_str().map_or_else(|| id.to_string(), str::to_owned))));
        let checked = || {
            if message.retain {
                return Err(RETAINED.to_owned());
            }
            let spec = config.devices().find(|spec| spec.id == device).ok_or_else(|| config.unknown_device(device))?;
            let zone = || {
                match now.wall.is_plausible() && (config.trust_clock || world.clock_is_synchronised()) {
                true => world.time_zone(),
                false => Err("the gateway's clock is not synchronised; wait for NTP, or set trust_clock = true if it has a real-time clock".into()),
            }
            };
            let action = match verb {
                Verb::Command => payload.press().and_then(|()| Action::command(spec, name, zone))?,
                Verb::Set => Action::setting(spec, name, &payload.setting()?)?,
            };
            if key.is_some_and(|key| self.admitted.keys.contains(&key) || self.refused.keys.contains(&key)) {
                return Err("this id is a repeat of an earlier request; give each request a new one".into());
            }
            if now.mono > fresh_since + SEND_WITHIN {
                return Err(
                    "the link to the broker had stalled, so the request may be over 5 s old; send it again".into()
                );
            }
            if self
                .pending
                .get(&(device.to_owned(), action.effect == Effect::Stops))
                .is_some_and(|count| *count >= MAX_PENDING)
            {
                return Err(format!(
                    "too many requests: the limit is {MAX_PENDING} unfinished for a device; wait for their results"
                ));
            }
            world.refusal(device).map_or(Ok(action), Err)
        };
        match checked() {
            Ok(action) => {
                key.into_iter().for_each(|key| self.admitted.insert(key));
                self.new_ids.extend(key);
                let stops = action.effect == Effect::Stops;
                *self.pending.entry((device.to_owned(), stops)).or_default() += 1;
                // Time spent in a stalled link counts against it too.
                let asked = now.mono.min(fresh_since + PING_EVERY + PING_EVERY / 4);
                let valid = message.expiry.map_or(SEND_WITHIN, |expiry| SEND_WITHIN.min(secs(expiry.max(1).into())));
                Some(Order {
                    ticket: Ticket { value: action.value().cloned(), stops, ..ticket },
                    action,
                    deadline: asked + valid,
                })
            }
            Err(why) => {
                key.into_iter().for_each(|key| self.refused.insert(key));
                self.refuse(config, ticket.ends(Status::Rejected, why), now);
                None
            }
        }
    }

    /// The end of an order.
    pub(super) fn conclude(&mut self, config: &Config, verdict: Verdict, now: Now) {
        let key = (verdict.ticket.device.clone(), verdict.ticket.stops);
        if let Some(count) = self.pending.remove(&key).filter(|count| *count > 1) {
            self.pending.insert(key, count - 1);
        }
        if verdict.status == Status::Rejected {
            return self.refuse(config, verdict, now);
        }
        self.answer(config, &verdict, now);
        self.record(verdict.ticket.device.clone(), verdict, now);
    }

    fn refuse(&mut self, config: &Config, verdict: Verdict, now: Now) {
        self.refusals += 1;
        let answered = self.results.len() < MAX_RESULTS;
        if answered {
            self.answer(config, &verdict, now);
        }
        let device =
            config.devices().find(|spec| spec.id == verdict.ticket.device).map_or("bridge", |spec| &spec.id).to_owned();
        if self.spent_until < now.mono + REFUSAL_EVERY * REFUSAL_BURST {
            self.spent_until = self.spent_until.max(now.mono) + REFUSAL_EVERY;
            self.record(device, verdict, now);
        } else {
            let (count, unanswered) = self.flood.entry(device).or_default();
            (*count, *unanswered) = (*count + 1, *unanswered + u64::from(!answered));
        }
    }

    /// Sums up a flood, now and then.
    pub(super) fn tick(&mut self, now: Now) {
        if self.flood.is_empty() || now.mono < self.flood_reported + REFUSAL_EVERY {
            return;
        }
        self.flood_reported = now.mono;
        let summary = |(device, (count, unanswered))| Event {
            ts: now.wall,
            device,
            what: What::CommandsRefused { count, unanswered },
        };
        self.events.extend(std::mem::take(&mut self.flood).into_iter().map(summary));
    }

    fn answer(&mut self, config: &Config, verdict: &Verdict, now: Now) {
        let Verdict { ticket, status, reason } = verdict;
        let answer = Answer {
            id: &ticket.id,
            command: &ticket.name,
            value: &ticket.value,
            status: *status,
            reason,
            ts: now.wall,
        };
        let device = if crate::config::is_topic(&ticket.device) { &ticket.device } else { "bridge" };
        let result = Message {
            correlation: ticket.correlation.clone().map(Into::into),
            ..Message::new(Topics::of(config).device(device, "result"), super::json(&answer), false)
        };
        let response = ticket.response_topic.clone().map(|topic| Message { topic, ..result.clone() });
        self.results.extend([result].into_iter().chain(response).map(|message| (device.to_owned(), message)));
    }

    fn record(&mut self, device: String, verdict: Verdict, now: Now) {
        let Verdict { ticket, status, reason } = verdict;
        let what = What::Command { command: ticket.name, request_id: ticket.id, value: ticket.value, status, reason };
        self.events.push(Event { ts: now.wall, device, what });
    }
}

pub(super) const RETAINED: &str = "the message is retained, and a retained message never writes; clear it with an empty retained one, and publish without retain";
