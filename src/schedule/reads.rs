//! One slave's blocks: when each is due, and how one that the slave refuses is split.

use std::time::Duration;

use crate::modbus::Span;
use crate::profile::{Block, Class};
use crate::time::{Mono, Stamp};

/// A refused block is narrowed by finding how many of its leading items can be read together.
#[derive(Clone, Copy, Debug)]
struct Search {
    /// This many are known to be answered,
    good: usize,
    /// and this many to be refused; past the end while that is not known.
    bad: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) block: Block,
    /// The planned block that this is, or is a piece of.
    origin: usize,
    /// A split block, kept whole and tried now and then, in case the refusal was passing.
    pub(super) retrial: bool,
    search: Option<Search>,
    /// Its gate holds.
    pub(super) open: bool,
    /// A command waits for it.
    pub(super) urgent: bool,
    pub(super) due: Mono,
    pub(super) tried: Mono,
    pub(super) read_at: Option<Stamp>,
    pub(super) failures: u8,
    pub(super) silences: u8,
}

impl Entry {
    fn new(block: Block, origin: usize, due: Mono) -> Self {
        let open = block.gate.is_none();
        let (tried, failures, silences) = (Mono::ZERO, 0, 0);
        Self {
            block,
            origin,
            retrial: false,
            search: None,
            open,
            urgent: false,
            due,
            tried,
            read_at: None,
            failures,
            silences,
        }
    }

    pub(super) fn class(&self) -> Class {
        if self.retrial { Class::Slow } else { self.block.class }
    }

    fn trial(&self) -> Option<usize> {
        self.search.map(|Search { good, bad }| match good {
            0 => 1,
            _ if bad > self.block.items.len() => self.block.items.len(),
            _ => good.midpoint(bad),
        })
    }

    /// What to ask for next.
    pub(super) fn span(&self) -> Span {
        let prefix = |count| self.block.items.iter().take(count).copied().reduce(Span::join);
        self.trial().and_then(prefix).unwrap_or(self.block.span)
    }

    pub(super) fn is_searching(&self) -> bool {
        self.search.is_some()
    }

    /// Has yet to be read or given up on, since the slave was last lost.
    pub(super) fn is_awaited(&self) -> bool {
        self.open && !self.retrial && self.read_at.is_none() && self.failures < super::MISSES
    }

    fn piece(&self, items: &[Span]) -> Option<Self> {
        let block = Block::new(self.block.class, items, self.block.gate.clone())?;
        Some(Self { block, search: None, failures: 0, silences: 0, ..self.clone() })
    }
}

#[derive(Debug)]
pub(super) struct Reads {
    plan: Vec<Block>,
    pub(super) entries: Vec<Entry>,
}

impl Reads {
    pub(super) fn new(plan: Vec<Block>) -> Self {
        let mut reads = Self { plan, entries: Vec::new() };
        reads.reset(Mono::ZERO);
        reads
    }

    /// Back to the plan, with nothing read. Telemetry is due first, with whatever rides on it.
    pub(super) fn reset(&mut self, now: Mono) {
        let entry = |(origin, block): (usize, &Block)| {
            let later = block.class == Class::Slow && block.span == block.own;
            Entry::new(block.clone(), origin, now + Duration::from_millis(later.into()))
        };
        self.entries = self.plan.iter().enumerate().map(entry).collect();
    }

    /// The shortest read that the slave should know, of a length other than those in `avoid` if there is one.
    pub(super) fn probe(&self, avoid: impl Fn(Span) -> bool) -> Option<Span> {
        let blocks = self.entries.iter().filter(|entry| entry.open && !entry.retrial).map(|entry| &entry.block);
        let mut spans = blocks.chain(&self.plan).map(|block| Span::one(block.own.table, block.own.first));
        spans.clone().find(|span| !avoid(*span)).or_else(|| spans.next())
    }

    /// The slave answered `span`, which was asked for entry `at`.
    pub(super) fn answered(&mut self, at: usize, span: Span) {
        let entry = &mut self.entries[at];
        if let (Some(count), Some(search)) = (entry.trial(), &mut entry.search) {
            search.good = count;
            (entry.failures, entry.silences) = (0, 0);
            self.conclude(at);
        }
        while let Some(whole) = self.entries.iter().find(|entry| entry.retrial && span.contains(entry.block.span)) {
            let whole = Entry { retrial: false, ..whole.clone() };
            self.entries.retain(|entry| entry.origin != whole.origin);
            self.entries.push(whole);
        }
    }

    /// The slave refused entry `at`; with `wholly`, for its function and not for an address. Gives what is unsupported.
    pub(super) fn refused(&mut self, at: usize, wholly: bool, retry_at: Mono) -> Option<Span> {
        let entry = self.entries[at].clone();
        if entry.retrial {
            self.entries[at].due = retry_at;
            return None;
        }
        if !self.entries.iter().any(|other| other.retrial && other.origin == entry.origin) {
            self.entries.push(Entry { retrial: true, urgent: false, due: retry_at, ..entry.clone() });
        }
        if wholly {
            return Some(self.entries.remove(at).block.own);
        }
        let narrowed = &mut self.entries[at];
        (narrowed.failures, narrowed.silences) = (0, 0);
        if entry.search.is_none() && entry.block.span != entry.block.own {
            narrowed.block.span = entry.block.own;
            return None;
        }
        let good = entry.search.map_or(0, |search| search.good);
        narrowed.search = Some(Search { good, bad: entry.trial().unwrap_or(entry.block.items.len()) });
        self.conclude(at)
    }

    fn conclude(&mut self, at: usize) -> Option<Span> {
        let entry = &self.entries[at];
        let Search { good, .. } =
            entry.search.filter(|search| search.bad == search.good + 1 || search.good == entry.block.items.len())?;
        let (head, tail) = entry.block.items.split_at(good.max(1));
        let unsupported = (good == 0).then_some(head[0]);
        // Refused addresses come in runs, so after one the next is tried alone.
        let search = unsupported.map(|_| Search { good: 0, bad: tail.len() + 1 });
        let pieces = [entry.piece(&head[..good]), entry.piece(tail).map(|rest| Entry { search, ..rest })];
        self.entries.splice(at..=at, pieces.into_iter().flatten());
        unsupported
    }
}
