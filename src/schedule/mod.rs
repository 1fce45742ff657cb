//! Given the time, which request is next on a line. Pure: time is an argument.
//!
//! A slave that is resting is never asked. Among the others, a stop goes first, then other writes, then the reads
//! that a command waits for; and no read is begun that would be in a write's way. What is left of the line sweeps the
//! alarms, with telemetry and slow data spread thinly between, and a tenth at most spent on the dead.

mod forecast;
mod reads;
mod slave;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::time::Duration;

pub(crate) use self::forecast::forecast;
use self::reads::Entry;
use self::slave::{Load, SLOW_INTERVAL, Slave};
pub(crate) use self::slave::{PACE, rest_after};
use crate::config::BusSpec;
use crate::modbus::{Exchange, Fault, Span, Wire};
use crate::profile::{Class, Condition, Quality};
use crate::time::{Mono, Now, Stamp, ms, secs};

/// Misses in a row that make a slave offline, or one block's values stale.
const MISSES: u8 = 3;
/// The most of a line that telemetry and slow data may take from the alarms.
const BACKGROUND_SHARE: f64 = 0.47;
/// How much faster than their average they may go when behind. More bunches them, and lengthens the slowest sweeps.
const CATCH_UP: f64 = 1.2;
const MAX_SLOW_STRETCH: f64 = 3.0;
/// Requests to one slave after which its alarms are read, however many commands wait.
const MAX_STREAK: u8 = 4;
/// Exchanges for commands after which the line serves one poll.
const MAX_RUSH: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Job {
    /// The slave's next write.
    Write,
    Read(usize, Span),
    /// A read whose answer shows only that the slave is there.
    Probe(Span),
    Identify,
}

/// A write that is ready to go; the smaller goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    Stop,
    /// With its deadline.
    Other(Mono),
}

#[derive(Debug, PartialEq)]
pub(crate) enum Next {
    Ask(usize, Job),
    Wait(Mono),
}

/// What an exchange means for the device.
#[derive(Debug, PartialEq)]
pub(crate) enum News {
    Read(Span, Vec<u16>),
    Identity(Vec<u8>),
    Unknown(Span, Quality),
    Lost(Fault),
}

/// How far the reading of a slave has got since it was last lost.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    pub(crate) alarms_read: bool,
    pub(crate) telemetry_read: bool,
    pub(crate) all_read: bool,
    pub(crate) identified: bool,
    /// When each block was last read.
    pub(crate) times: Vec<(Span, Stamp)>,
}

#[derive(Debug)]
pub(crate) struct Schedule {
    slaves: Vec<Slave>,
    wire: Wire,
    /// Before these times there is no background read, no probe of a dead slave, and no retry of a doubtful one.
    background_at: Mono,
    probe_at: Mono,
    retry_at: Mono,
    rush: u8,
    /// The slaves whose last request was a stop.
    stopped: Vec<bool>,
    /// What each slave asks of the line, and all together.
    loads: Vec<Load>,
    load: Load,
}

impl Schedule {
    /// Every slave starts by resting, since whoever had the line before may just have asked it.
    pub(crate) fn new(bus: &BusSpec, now: Mono) -> Self {
        let slaves = bus.devices.iter().map(|device| Slave::new(&device.profile, device.interval)).collect();
        let (wire, stopped) = (bus.line.wire, vec![false; bus.devices.len()]);
        let mut schedule = Self {
            slaves,
            wire,
            background_at: now,
            probe_at: now,
            retry_at: now,
            rush: 0,
            stopped,
            loads: vec![Load::default(); bus.devices.len()],
            load: Load::default(),
        };
        schedule.rest_all(now);
        (0..bus.devices.len()).for_each(|at| schedule.reckon(at));
        schedule
    }

    /// `writes` are the slaves that have one ready. The answer must be acted on and reported to [`Self::complete`].
    pub(crate) fn next(&mut self, now: Mono, writes: &[(Rank, usize)]) -> Next {
        let rested = self.slaves.iter().enumerate().filter(|(_, slave)| slave.rest_until <= now);
        let starving = |slave: &Slave| slave.burst >= MAX_STREAK && slave.alarms().next().is_some();
        let allowed = writes.iter().copied().filter(|&(rank, at)| {
            let first_stop = rank == Rank::Stop && !self.stopped[at];
            first_stop || (!starving(&self.slaves[at]) && self.rush < MAX_RUSH)
        });
        let rank = allowed.clone().filter(|(_, at)| self.slaves[*at].rest_until <= now).min();
        // A write that waits only for its slave's rest to end has the line kept for it.
        let booked = allowed.map(|(_, at)| self.slaves[at].rest_until).min();
        let live = rested.filter(|(_, slave)| !slave.is_dead());
        let urgent = || {
            let free = live.clone().filter(|_| self.rush < MAX_RUSH);
            let entries = free.flat_map(|(at, slave)| {
                let is_urgent = move |entry: &Entry| entry.urgent || entry.is_alarm_retrial_due(now);
                let has_work =
                    writes.iter().any(|write| write.1 == at) || slave.open().any(|(_, entry)| is_urgent(entry));
                // What waits for a slave whose alarms must come first has them read at once.
                let wanted = move |entry: &Entry| {
                    if starving(slave) { has_work && entry.class() == Class::Alarm } else { is_urgent(entry) }
                };
                slave.open().filter(move |(_, entry)| wanted(entry)).map(move |(index, entry)| (entry.tried, at, index))
            });
            entries.min().map(|(_, at, index)| (at, self.slaves[at].job(index)))
        };
        let rushed = rank.map(|(_, at)| (at, Job::Write)).or_else(urgent);
        let polled = || self.poll(now, booked.is_some(), live.clone());
        let Some((at, job)) = rushed.or_else(polled) else {
            return if std::mem::take(&mut self.rush) >= MAX_RUSH {
                self.next(now, writes)
            } else {
                Next::Wait(self.wake(now))
            };
        };
        if let (Some(booked), Job::Read(_, span)) = (booked, job)
            && now + Duration::from_secs_f64(self.slaves[at].cost(self.wire, span)) > booked
        {
            return Next::Wait(booked);
        }
        self.rush = if rushed.is_some() { self.rush.saturating_add(1) } else { 0 };
        self.stopped[at] = rank == Some((Rank::Stop, at));
        Next::Ask(at, job)
    }

    fn poll<'a>(
        &self,
        now: Mono,
        booked: bool,
        live: impl Iterator<Item = (usize, &'a Slave)> + Clone,
    ) -> Option<(usize, Job)> {
        let live = live.filter(|(_, slave)| slave.is_sound() || self.retry_at <= now);
        let sweep = live
            .clone()
            .flat_map(|(at, slave)| slave.alarms().map(move |(index, entry)| (entry.tried, at, index)))
            .min();
        // A probe holds the line for a whole time-out, so it waits a little: for a write to go, for the alarms of a
        // slave that has just returned, or for the line to idle.
        let has_returned = |slave: &Slave| slave.is_sound() && slave.alarms().any(|(_, entry)| entry.is_awaited());
        let patience = if booked || self.slaves.iter().any(has_returned) {
            secs(2)
        } else if sweep.is_some() {
            ms(500)
        } else {
            ms(0)
        };
        if self.probe_at + patience <= now {
            let dead = self.slaves.iter().enumerate().filter(|(_, slave)| slave.is_dead() && slave.rest_until <= now);
            if let Some((at, slave)) = dead.min_by_key(|(_, slave)| slave.rest_until) {
                return Some((at, slave.probe()?));
            }
        }
        let turn = sweep.map(|(_, at, index)| (at, index));
        let background = live.filter(|_| self.background_at <= now).flat_map(|(at, slave)| {
            let fit = slave.open().filter(move |(_, entry)| {
                self.fits(now, slave, entry, turn.filter(|turn| turn.0 == at).map(|turn| turn.1))
            });
            let reads = fit.map(move |(index, entry)| (entry.due, Reverse(entry.span().count()), at, Some(index)));
            let identify = slave
                .identity_due
                .filter(|due| *due <= now && slave.streak == 0 && slave.is_sound() && !has_returned(slave));
            let identify = identify.or(slave
                .identity_due
                .filter(|due| *due <= now && slave.alarms().next().is_none() && slave.is_sound()));
            reads.chain(identify.map(|due| (due + ms(2), Reverse(0), at, None)))
        });
        match background.min() {
            Some((.., at, Some(index))) => Some((at, self.slaves[at].job(index))),
            Some((.., at, None)) => Some((at, Job::Identify)),
            None => turn.map(|(at, index)| (at, self.slaves[at].job(index))),
        }
    }

    /// Whether a background block is due, and now is a moment at which it delays its slave's alarms least.
    fn fits(&self, now: Mono, slave: &Slave, entry: &Entry, turn: Option<usize>) -> bool {
        if entry.class() == Class::Alarm || entry.due > now {
            return false;
        }
        let Some(alarms_read) = slave.alarms().map(|(_, alarm)| alarm.tried).min() else { return true };
        if !slave.heard || slave.alarms().any(|(_, alarm)| alarm.tried.is_zero()) {
            return false;
        }
        // A read that takes in the alarms goes in their turn, unless it has been failing and so cannot stand in for them.
        if entry.failures == 0
            && !entry.retrial
            && slave.alarms().any(|(_, alarm)| entry.span().contains(alarm.block.own))
        {
            return turn.is_some_and(|turn| entry.span().contains(slave.reads.entries[turn].block.own));
        }
        // Slow data that takes in telemetry waits a little for that to be due, which saves a read.
        if entry.failures == 0
            && entry.read_at.is_some()
            && slave.carried(entry).any(|other| now < other.due && other.due < entry.due + SLOW_INTERVAL / 4)
        {
            return false;
        }
        // The first readings may follow each other, so that a device appears quickly.
        if slave.streak >= if entry.is_awaited() && entry.failures == 0 { MAX_STREAK - 1 } else { 1 } {
            return false;
        }
        // The slave must rest after this read, which should be over before its alarms come round again.
        let round = Duration::from_secs_f64(self.load.sweep / (1.0 - self.load.demand.min(BACKGROUND_SHARE)));
        round < 2 * PACE || now + PACE + ms(100) <= alarms_read + round || entry.due + round <= now
    }

    /// The next time at which the answer may differ.
    fn wake(&self, now: Mono) -> Mono {
        let rests = self.slaves.iter().map(|slave| slave.rest_until);
        let idle = self.slaves.iter().filter(|slave| slave.alarms().next().is_none());
        let dues = idle.flat_map(|slave| slave.open().map(|(_, entry)| entry.due).chain([self.background_at]));
        rests.chain(dues).chain([self.probe_at, self.retry_at]).filter(|at| *at > now).fold(now + secs(1), Mono::min)
    }

    pub(crate) fn complete(&mut self, at: usize, job: Job, exchange: &Exchange, now: Now) -> Option<News> {
        let took = now.mono.saturating_sub(exchange.sent);
        let slave = &self.slaves[at];
        if let Job::Read(index, span) = job
            && let entry = &slave.reads.entries[index]
            && entry.class() != Class::Alarm
            && !entry.urgent
        {
            let share = if entry.is_awaited() {
                BACKGROUND_SHARE
            } else {
                (self.load.demand.min(BACKGROUND_SHARE) * CATCH_UP).max(0.25)
            };
            // A little credit may be saved up, as a read often has to wait for its moment.
            let from = self.background_at.max(exchange.sent.saturating_sub(ms(300)));
            self.background_at = from + Duration::from_secs_f64(slave.extra_cost(self.wire, span) / share);
        }

        let was_dead = slave.is_dead();
        let stretch = [Class::Telemetry, Class::Slow].map(|class| self.stretch(class));
        let phase = (at + 1) as f64 / self.slaves.len() as f64;
        let next_due = |slave: &Slave, entry: &Entry| {
            let class = entry.block.class;
            let period = slave.period(class).mul_f64(stretch[usize::from(class == Class::Slow)]);
            match entry.read_at {
                // Slaves that appear together would otherwise all want their slow data together, for ever.
                None if class == Class::Slow => now.mono + period.mul_f64(0.1 + 0.9 * phase),
                None => exchange.sent + period,
                Some(_) if entry.due > now.mono => entry.due.max(exchange.sent + period / 2),
                Some(_) => (entry.due + period).max(exchange.sent + period / 2),
            }
        };
        let news = self.slaves[at].complete(job, exchange, self.wire, now, next_due);

        let anyone_waits = self.slaves.iter().any(Slave::is_sound);
        match (was_dead, self.slaves[at].is_dead()) {
            // One that returns may well have company, as when a panel's power comes back.
            (true, false) => self.probe_at = now.mono,
            (_, true) if anyone_waits => self.probe_at = now.mono + (took * 10).max(secs(1)),
            (_, true) => self.probe_at = now.mono + secs(1) / self.slaves.len() as u32,
            _ => {}
        }
        if !was_dead && self.slaves[at].misses > 0 && anyone_waits {
            self.retry_at = now.mono + took;
        }
        self.reckon(at);
        news
    }

    /// By how much a class's intervals grow, so that all fit their share. They grow alike, up to a limit for slow data.
    fn stretch(&self, class: Class) -> f64 {
        let even = (self.load.demand / BACKGROUND_SHARE).max(1.0);
        let slow = even.min(MAX_SLOW_STRETCH.max(2.0 * self.load.slow_demand / BACKGROUND_SHARE));
        match class {
            Class::Slow => slow,
            _ => ((self.load.demand - self.load.slow_demand) / (BACKGROUND_SHARE - self.load.slow_demand / slow))
                .max(even),
        }
    }

    /// Takes in a change to one slave.
    fn reckon(&mut self, at: usize) {
        self.loads[at] = self.slaves[at].load(self.wire);
        self.load = self.loads.iter().fold(Load::default(), |sum, each| Load {
            sweep: sum.sweep + each.sweep,
            demand: sum.demand + each.demand,
            slow_demand: sum.slow_demand + each.slow_demand,
        });
    }

    /// Has the blocks that hold `spans` read ahead of all polls.
    pub(crate) fn hurry(&mut self, at: usize, spans: &[Span]) {
        for entry in self.slaves[at].reads.entries.iter_mut().filter(|entry| entry.open && !entry.retrial) {
            entry.urgent |= spans.iter().any(|span| span.overlaps(entry.block.own));
        }
    }

    /// Makes the blocks that hold `spans` due now, to be read in their ordinary turn.
    pub(crate) fn refresh(&mut self, at: usize, spans: &[Span], now: Mono) {
        let entries = &mut self.slaves[at].reads.entries;
        let wanted = entries.iter().filter(|entry| spans.iter().any(|span| span.overlaps(entry.block.own)));
        // What a block takes in is made due with it, or it would wait for that.
        let reads: Vec<Span> = wanted.filter(|entry| !entry.retrial).map(|entry| entry.block.span).collect();
        for entry in entries.iter_mut().filter(|entry| !entry.retrial) {
            if reads.iter().any(|read| read.contains(entry.block.own)) {
                entry.due = entry.due.min(now);
            }
        }
    }

    /// Gives the blocks that are no longer read, whose words would otherwise grow old unnoticed.
    pub(crate) fn set_gates(&mut self, at: usize, holds: impl Fn(&Condition) -> bool) -> Vec<Span> {
        let mut closed = Vec::new();
        for entry in &mut self.slaves[at].reads.entries {
            entry.open = entry.block.gate.as_ref().is_none_or(&holds);
            if !entry.open && entry.read_at.take().is_some() {
                closed.push(entry.block.own);
            }
        }
        closed
    }

    pub(crate) fn is_alarm_read(&self, at: usize, job: Job) -> bool {
        matches!(job, Job::Read(index, _) if self.slaves[at].reads.entries[index].block.class == Class::Alarm)
    }

    /// Some slave has yet to miss a request.
    pub(crate) fn has_hope(&self) -> bool {
        self.slaves.iter().any(|slave| slave.misses == 0)
    }

    pub(crate) fn is_sound(&self, at: usize) -> bool {
        self.slaves[at].is_sound()
    }

    /// Someone else may have had the line until now.
    pub(crate) fn rest_all(&mut self, now: Mono) {
        self.slaves.iter_mut().for_each(|slave| slave.rest_until = slave.rest_until.max(now + PACE + ms(50)));
    }

    pub(crate) fn progress(&self, at: usize) -> Progress {
        self.slaves[at].progress()
    }

    /// The port is gone, and every slave with it. When it is back they are all looked for at once.
    pub(crate) fn lose_all(&mut self, now: Mono) {
        for slave in &mut self.slaves {
            slave.lose(now);
            slave.misses = 0;
        }
        (0..self.slaves.len()).for_each(|at| self.reckon(at));
    }
}
