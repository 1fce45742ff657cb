//! Events on disk, from the moment that they happen until every recipient has them, and then as history.

mod follower;
pub(crate) mod history;
mod places;
mod records;
mod redating;
pub(crate) mod snapshot;
mod store;
#[cfg(test)]
mod tests;
pub(crate) mod trends;
mod writer;

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc as blocking};
use std::time::{Duration, Instant};

use serde::Serialize;
use tokio::sync::{mpsc, oneshot, watch};

use self::follower::Order;
pub(crate) use self::follower::{Entry, Follower};
pub(crate) use self::records::{KEPT, Record};
use self::redating::Step;
use self::trends::{Row, Unstored};
pub(crate) use self::writer::Writer;
use crate::base::time::{Boot, Stamp, secs};
use crate::base::words::words;
use crate::device::{Event, Memory, Period};

/// The keys of 4096 admitted requests are remembered: each has one for its id, and one for its `ts`.
pub(crate) const MAX_REQUEST_IDS: usize = 8192;
/// Messages that may wait for a slow disk.
const QUEUE: usize = 4096;
const MOST_AT_ONCE: usize = 256;
/// Of those, the samples for trends, which must not crowd out events.
const MAX_SAMPLES: usize = 64;
const FEED: usize = 64;
const RETRY_EVERY: Duration = secs(15);

/// An event with its id, as it is published.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stored {
    pub(crate) id: i64,
    /// The id that it first had.
    seq: i64,
    ts: Stamp,
    pub(crate) device: String,
    pub(crate) json: String,
}

impl Stored {
    fn renumbered(self, shift: i64) -> Self {
        Self { id: self.id.saturating_add(shift), json: renumbered(&self.json, self.id, shift), ..self }
    }

    /// The same, with a later place in the order too.
    fn moved(self, shift: i64) -> Self {
        Self { seq: self.seq.saturating_add(shift), ..self.renumbered(shift) }
    }
}

/// An event's JSON with a later id, and its very first as `first_id`.
fn renumbered(json: &str, id: i64, shift: i64) -> String {
    let rest = json.split_once(',').and_then(|(_, rest)| rest.strip_suffix('}')).unwrap_or_default();
    let first_id = if rest.contains(r#","first_id":"#) { String::new() } else { format!(r#","first_id":{id}"#) };
    format!(r#"{{"id":{},{rest}{first_id}}}"#, id.saturating_add(shift))
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Fed {
    Event(Stored),
    /// This device's events from here on are those that were passed over, and then its newer ones. Any before are void.
    Requeued(String),
    /// Every event that came before this and is not acknowledged is void. What is owed follows.
    Rewound,
}

/// What became of the events that were fed, in their order.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Receipt {
    Delivered(i64),
    /// The broker will not have it now.
    PassedOver(i64),
    /// Asks for a device's undelivered events again, with new ids above all others.
    Requeue(String),
    /// The broker has seen this id, so what is owed must have higher ones. [`Fed::Rewound`] answers it.
    IdsAbove(i64),
}

/// What a device's events leave behind, to be stored with them.
pub(crate) struct Left {
    pub(crate) device: String,
    pub(crate) memory: Memory,
    pub(crate) periods: Vec<Period>,
}

/// What an earlier run left.
#[derive(Debug, Default)]
pub(crate) struct Recalled {
    pub(crate) memories: BTreeMap<String, Memory>,
    pub(crate) requests: Vec<u64>,
    /// What outlets have asked to be remembered, by name.
    pub(crate) notes: BTreeMap<String, String>,
    /// It opened late, and the events that it owed follow newer ones.
    pub(crate) comes_out_of_turn: bool,
}

#[derive(Debug, Default)]
struct Batch {
    /// What the stored records undergo before the rest is added: a step of the clock, and new names for old.
    step: Option<Step>,
    renamed: Vec<(String, String)>,
    /// The devices whose memory has passed to another.
    forgotten: Vec<String>,
    events: VecDeque<Stored>,
    records: Vec<Record>,
    periods: Vec<(String, Period)>,
    memories: BTreeMap<String, String>,
    requests: Vec<u64>,
    notes: BTreeMap<&'static str, String>,
    /// Recipients' places, by their notes' names; `None` for one that is forgotten.
    places: BTreeMap<String, Option<String>>,
}

impl Batch {
    fn is_empty(&self) -> bool {
        self.is_only_receipt() && self.notes.is_empty() && self.places.is_empty()
    }

    fn is_only_receipt(&self) -> bool {
        self.events.is_empty()
            && self.records.is_empty()
            && self.step.is_none()
            && self.renamed.is_empty()
            && self.memories.is_empty()
            && self.requests.is_empty()
            && self.notes.keys().all(|name| *name == "delivered")
    }
}

words! {
    #[derive(Default)]
    JournalState { #[default] Ok = "ok", MemoryOnly = "memory_only" }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct JournalHealth {
    pub(crate) state: JournalState,
    pub(crate) error: Option<String>,
    /// Events that the broker has not acknowledged.
    pub(crate) backlog: u64,
    /// Further ones, which it has refused for now.
    pub(crate) passed_over: u64,
    /// Events given up before it had.
    pub(crate) dropped: u64,
    /// Where a corrupt journal was moved to.
    pub(crate) set_aside: Option<String>,
}

enum Message {
    /// With the clock that dated them.
    Events(Vec<Event>, Option<Box<Left>>, Option<Boot>),
    /// Of each device, with their time and the clock that gave it.
    Samples(Vec<(String, Row)>, Stamp, Option<Boot>),
    Order(Order),
    Rename(String, String, Option<Box<Memory>>),
    Request(u64),
    Note(&'static str, String),
    Limit(u64),
    Wake,
    Close(oneshot::Sender<()>),
}

#[derive(Default)]
struct Shared {
    /// At most one for each event that has been fed, so that it needs no bound of its own and loses none.
    receipts: Mutex<Vec<Receipt>>,
    /// How many have been handed in and are not yet stored.
    unstored: AtomicUsize,
    samples_waiting: AtomicUsize,
    trends: Unstored,
    overflowed: AtomicU64,
    has_broker: AtomicBool,
    /// Those that found no room among the messages. None may be lost.
    orders: Mutex<Vec<Order>>,
}

/// The way in. No call waits for the disk.
#[derive(Clone)]
pub(crate) struct Recorder {
    messages: blocking::SyncSender<Box<Message>>,
    shared: Arc<Shared>,
}

impl Recorder {
    fn send(&self, message: Message) -> bool {
        self.messages.try_send(Box::new(message)).is_ok()
    }

    fn wake(&self) {
        self.send(Message::Wake);
    }

    /// In turn with the events, so that a new recipient is given just those that are recorded after it came.
    fn order(&self, order: Order) {
        if let Err(blocking::TrySendError::Full(message)) = self.messages.try_send(Box::new(Message::Order(order)))
            && let Message::Order(order) = *message
        {
            self.shared.orders.lock().unwrap_or_else(PoisonError::into_inner).push(order);
        }
    }

    pub(crate) fn record(&self, events: Vec<Event>, left: Option<Left>) {
        let count = events.len() as u64;
        if !self.send(Message::Events(events, left.map(Box::new), Boot::now())) {
            self.shared.overflowed.fetch_add(count, Ordering::Relaxed);
        }
    }

    pub(crate) fn sample(&self, samples: Vec<(String, Row)>) {
        let waiting = &self.shared.samples_waiting;
        let has_room = waiting.fetch_add(1, Ordering::Relaxed) < MAX_SAMPLES;
        if !(has_room && self.send(Message::Samples(samples, Stamp::now(), Boot::now()))) {
            waiting.fetch_sub(1, Ordering::Relaxed);
        }
    }

    pub(crate) fn unstored_trends(&self) -> Unstored {
        self.shared.trends.clone()
    }

    /// See [`Writer::rename`].
    pub(crate) fn rename(&self, old: &str, new: &str, memory: Option<Memory>) {
        self.send(Message::Rename(old.into(), new.into(), memory.map(Box::new)));
    }

    pub(crate) fn remember_request(&self, key: u64) {
        self.send(Message::Request(key));
    }

    pub(crate) fn remember(&self, name: &'static str, note: String) {
        self.send(Message::Note(name, note));
    }

    pub(crate) fn set_limit(&self, max_events: u32) {
        self.send(Message::Limit(max_events.into()));
    }

    /// While there is none, nothing is owed to it, and what was owed is written off.
    pub(crate) fn set_has_broker(&self, has_broker: bool) {
        self.shared.has_broker.store(has_broker, Ordering::Release);
        self.wake();
    }

    pub(crate) fn acknowledge(&self, receipts: &mut Vec<Receipt>) {
        if !receipts.is_empty() {
            self.shared.unstored.fetch_add(receipts.len(), Ordering::AcqRel);
            self.shared.receipts.lock().unwrap_or_else(PoisonError::into_inner).append(receipts);
            self.wake();
        }
    }

    /// Every receipt is stored, as far as the disk allows. The health changes when that becomes so.
    pub(crate) fn has_stored_receipts(&self) -> bool {
        self.shared.unstored.load(Ordering::Acquire) == 0
    }

    /// Returns when all that was recorded is stored.
    pub(crate) async fn close(&self) {
        let (done, closed) = oneshot::channel();
        self.send(Message::Close(done));
        closed.await.ok();
    }
}

pub(crate) struct Journal {
    pub(crate) recorder: Recorder,
    /// The events to publish, in order. Each comes once; whoever takes it keeps it until it is acknowledged.
    pub(crate) feed: mpsc::Receiver<Fed>,
    pub(crate) health: watch::Receiver<JournalHealth>,
    pub(crate) recalled: Recalled,
    /// What the journal held, once it has opened, if it could not at the start.
    pub(crate) late: watch::Receiver<Option<Arc<Recalled>>>,
}

impl Journal {
    /// Fails only if no thread can be had: a journal that cannot be opened says so in its health, and works from memory.
    pub(crate) fn start(folder: PathBuf, max_events: u32, has_broker: bool) -> std::io::Result<Self> {
        let (mut writer, recalled) = Writer::open(folder, max_events.into(), Stamp::now());
        writer.set_has_broker(has_broker);
        let (messages, inbox) = blocking::sync_channel(QUEUE);
        let (feeder, feed) = mpsc::channel(FEED);
        let (reporter, health) = watch::channel(writer.health.clone());
        let (recall, late) = watch::channel(None);
        let trends = writer.unstored.clone();
        let shared = Arc::new(Shared { has_broker: has_broker.into(), trends, ..Shared::default() });
        let recorder = Recorder { messages, shared: shared.clone() };
        std::thread::Builder::new()
            .name("journal".into())
            .spawn(move || keep(writer, &inbox, &shared, &feeder, &reporter, &recall))?;
        Ok(Self { recorder, feed, health, recalled, late })
    }
}

fn keep(
    mut writer: Writer,
    inbox: &blocking::Receiver<Box<Message>>,
    shared: &Shared,
    feeder: &mpsc::Sender<Fed>,
    health: &watch::Sender<JournalHealth>,
    late: &watch::Sender<Option<Arc<Recalled>>>,
) {
    let mut tried = Instant::now();
    loop {
        writer.next(feeder.capacity()).into_iter().for_each(|fed| drop(feeder.try_send(fed)));
        writer.feed_followers();
        if let Some(recalled) = writer.recalled_late.take() {
            late.send_replace(Some(Arc::new(recalled)));
        }
        health.send_if_modified(|old| {
            *old != writer.health && {
                old.clone_from(&writer.health);
                true
            }
        });
        let first = match inbox.recv_timeout(RETRY_EVERY) {
            Err(blocking::RecvTimeoutError::Disconnected) => return,
            first => first.ok(),
        };
        writer.set_has_broker(shared.has_broker.load(Ordering::Acquire));
        let mut closing = None;
        let mut taken = 0;
        for message in first.into_iter().chain(inbox.try_iter()).take(MOST_AT_ONCE) {
            taken += 1;
            match *message {
                Message::Events(events, left, boot) => {
                    boot.into_iter().for_each(|boot| writer.follow_clock(boot));
                    events.into_iter().for_each(|event| writer.add(event));
                    left.into_iter().for_each(|left| writer.remember(*left));
                }
                Message::Samples(samples, now, boot) => {
                    shared.samples_waiting.fetch_sub(1, Ordering::Relaxed);
                    boot.into_iter().for_each(|boot| writer.follow_clock(boot));
                    writer.unstored.add(now, samples);
                }
                Message::Rename(old, new, memory) => writer.rename(old, new, memory.map(|memory| *memory)),
                Message::Request(key) => writer.batch.requests.push(key),
                Message::Note(name, note) => drop(writer.batch.notes.insert(name, note)),
                Message::Limit(most) => writer.max_events = most,
                Message::Order(order) => writer.obey(order),
                Message::Wake => {}
                Message::Close(done) => closing = Some(done),
            }
        }
        // Unless more are waiting, which may have been dated before a step.
        Boot::now().into_iter().filter(|_| taken < MOST_AT_ONCE).for_each(|boot| writer.follow_clock(boot));
        let orders = std::mem::take(&mut *shared.orders.lock().unwrap_or_else(PoisonError::into_inner));
        orders.into_iter().for_each(|order| writer.obey(order));
        let receipts = std::mem::take(&mut *shared.receipts.lock().unwrap_or_else(PoisonError::into_inner));
        let count = receipts.len();
        receipts.into_iter().for_each(|receipt| writer.take(receipt));
        writer.report_lost(shared.overflowed.swap(0, Ordering::Relaxed));
        let retry = writer.health.state != JournalState::Ok && (closing.is_some() || tried.elapsed() >= RETRY_EVERY);
        if retry {
            tried = Instant::now();
        }
        writer.commit(retry, Stamp::now());
        shared.unstored.fetch_sub(count, Ordering::AcqRel);
        writer.store_trends(Stamp::now(), closing.is_some());
        if let Some(done) = closing {
            drop(writer);
            done.send(()).ok();
            return;
        }
    }
}
