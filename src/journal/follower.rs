//! A recipient's end of its own place in the journal.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::{mpsc, oneshot};

use super::Recorder;
use crate::base::time::Stamp;

/// The events that may wait for a recipient to take them.
const AHEAD: usize = 32;

/// An event, in the order in which they happened.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    /// Its place in that order. Its `id` may be raised for the broker's sake, and this never is.
    pub(crate) seq: i64,
    pub(crate) ts: Stamp,
    pub(crate) device: String,
    /// As MQTT has it.
    pub(crate) json: String,
}

#[derive(Debug, Default)]
pub(super) struct Counts {
    pub(super) backlog: AtomicU64,
    /// Of those, the ones that have not been given out.
    pub(super) waiting: AtomicU64,
    pub(super) missed: AtomicU64,
}

/// The journal's end.
pub(super) struct Link {
    pub(super) entries: mpsc::Sender<Entry>,
    pub(super) counts: Arc<Counts>,
}

pub(super) enum Order {
    Follow { name: String, link: Link, note: oneshot::Sender<Option<String>> },
    Done { name: String, seq: i64, note: Option<String> },
    KeepOnly { prefix: String, names: Vec<String> },
}

pub(crate) struct Follower {
    name: String,
    recorder: Recorder,
    entries: mpsc::Receiver<Entry>,
    counts: Arc<Counts>,
    awaited_note: Option<oneshot::Receiver<Option<String>>>,
    note: Option<String>,
}

impl Recorder {
    /// A name that the journal has never seen begins at the present end, and a known one after its saved place.
    pub(crate) fn follow(&self, name: String) -> Follower {
        let (sender, entries) = mpsc::channel(AHEAD);
        let (note, awaited_note) = oneshot::channel();
        let counts = Arc::<Counts>::default();
        self.order(Order::Follow { name: name.clone(), link: Link { entries: sender, counts: counts.clone() }, note });
        Follower { name, recorder: self.clone(), entries, counts, awaited_note: Some(awaited_note), note: None }
    }

    /// Forgets the places whose names begin so, and are not among these.
    pub(crate) fn keep_only(&self, prefix: &str, names: Vec<String>) {
        self.order(Order::KeepOnly { prefix: prefix.into(), names });
    }
}

impl Follower {
    /// Returns once the journal has found the place.
    pub(crate) async fn ready(&mut self) {
        if let Some(note) = &mut self.awaited_note {
            self.note = note.await.ok().flatten();
            self.awaited_note = None;
        }
    }

    /// What an earlier run saved with the place.
    pub(crate) fn note(&self) -> Option<&str> {
        self.note.as_deref()
    }

    /// `None` once the journal has closed, or the name is followed anew.
    pub(crate) async fn next(&mut self) -> Option<Entry> {
        self.entries.recv().await.inspect(|_| self.ask_for_more())
    }

    pub(crate) fn try_next(&mut self) -> Option<Entry> {
        self.entries.try_recv().ok().inspect(|_| self.ask_for_more())
    }

    fn ask_for_more(&self) {
        if self.entries.is_empty() && self.backlog() > 1 {
            self.recorder.wake();
        }
    }

    /// This entry and all before it are delivered, or of no interest.
    #[cfg(feature = "bacnet")]
    pub(crate) fn done(&self, seq: i64) {
        self.recorder.order(Order::Done { name: self.name.clone(), seq, note: None });
    }

    /// The same, with a note that is saved in the same transaction. With a `seq` that was not given out, only the note is.
    pub(crate) fn done_with_note(&self, seq: i64, note: String) {
        self.recorder.order(Order::Done { name: self.name.clone(), seq, note: Some(note) });
    }

    /// The entries that are not done.
    pub(crate) fn backlog(&self) -> u64 {
        self.counts.backlog.load(Ordering::Relaxed)
    }

    /// Those that [`Self::next`] has yet to give.
    pub(crate) fn untaken(&self) -> u64 {
        self.counts.waiting.load(Ordering::Acquire) + self.entries.len() as u64
    }

    /// Those that the journal had to drop before they were given out.
    pub(crate) fn missed(&self) -> u64 {
        self.counts.missed.load(Ordering::Relaxed)
    }
}
