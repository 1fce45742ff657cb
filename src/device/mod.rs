//! The normaliser: from raw blocks to a device's snapshot, its events, and the results of its orders. Pure.

mod alarms;
mod counters;
mod event;
mod info;
mod order;
mod orders;
mod runs;
mod snapshot;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::alarms::{OVERDUE, overdue_label};
use self::counters::Counters;
pub(crate) use self::event::{Event, Memory, What};
pub(crate) use self::info::Info;
pub(crate) use self::order::{Action, Order, SEND_WITHIN, Status, Ticket, Verdict};
use self::orders::Orders;
use self::runs::{Runs, Sample};
pub(crate) use self::snapshot::{ActiveAlarm, Alarms, Link, Pairs, Readings, Snapshot};
use crate::config::DeviceSpec;
use crate::modbus::{Fault, Reply, Request, Span};
use crate::profile::{Effect, Image, Quality, Ref, Role, State, Value};
use crate::schedule::{Progress, Rank};
use crate::time::{Mono, Now, secs};
use crate::words::Language;

/// Unchanged telemetry is republished on the first read after this long, which keeps the gaps under a minute.
const HEARTBEAT: Duration = secs(30);
/// How long the first telemetry waits for slow data before it goes out with gaps.
const FIRST_WAIT: Duration = secs(8);
/// How often a run or outage under way is saved.
const CHECKPOINT: Duration = secs(60);

/// What a device has to hand on since it was last asked.
#[derive(Debug, Default)]
pub(crate) struct Output {
    /// Some part of the snapshot is to be republished.
    pub(crate) changed: bool,
    pub(crate) events: Vec<Event>,
    /// To be stored with the events.
    pub(crate) memory: Option<Memory>,
    pub(crate) verdicts: Vec<Verdict>,
    /// For the log, each said once.
    pub(crate) remarks: Vec<String>,
}

#[derive(Debug)]
pub(crate) struct Device {
    pub(crate) spec: Arc<DeviceSpec>,
    language: Language,
    snapshot: Snapshot,
    memory: Memory,
    /// When the memory was last handed on, and the time of the last run that it had then.
    saved: (Mono, Option<crate::time::Stamp>),
    counters: Counters,
    runs: Runs,
    orders: Orders,
    online_since: Mono,
    telemetry_at: Mono,
    /// The read behind the last update and its time, unless that update left something to look at again.
    settled_by: Option<(Span, Mono)>,
    remarked: BTreeSet<String>,
    output: Output,
}

impl Device {
    pub(crate) fn new(spec: Arc<DeviceSpec>, language: Language, memory: Memory) -> Self {
        // Alarms from before a restart stand until the controller says otherwise.
        let alarms = (!memory.alarms.is_empty())
            .then(|| Arc::new(alarms::summary(&memory.alarms, &spec.profile, None, memory.alarms_ts)));
        Self {
            spec,
            language,
            snapshot: Snapshot { alarms, ..Snapshot::default() },
            saved: (Mono::ZERO, memory.last_run),
            memory,
            counters: Counters::default(),
            runs: Runs::default(),
            orders: Orders::default(),
            online_since: Mono::ZERO,
            telemetry_at: Mono::ZERO,
            settled_by: None,
            remarked: BTreeSet::new(),
            output: Output::default(),
        }
    }

    pub(crate) fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    pub(crate) fn take_output(&mut self) -> Output {
        Output { verdicts: std::mem::take(&mut self.orders.verdicts), ..std::mem::take(&mut self.output) }
    }

    fn emit(&mut self, what: What, now: Now) {
        self.output.events.push(Event { ts: now.wall, device: self.spec.id.clone(), what });
    }

    /// Takes in a read, and gives the new state. One that changed nothing gives none, if it was of alarms only or if
    /// another block has given one within the interval: runs and counters need no more than that.
    pub(crate) fn read(&mut self, span: Span, words: &[u16], routine: bool, now: Now) -> Option<State> {
        self.snapshot.heard = Some(now.mono);
        self.orders.observe(&self.spec.profile, span, words, now);
        if !self.snapshot.is_online() {
            (self.snapshot.link, self.online_since, self.output.changed) = (Link::Online, now.mono, true);
            self.emit(What::Online, now);
        }
        let sampled = self.settled_by.is_some_and(|(other, at)| other != span && now.mono < at + self.spec.interval);
        if !self.snapshot.image.holds(span, words) {
            Arc::make_mut(&mut self.snapshot.image).store(span, words);
        } else if (routine || sampled)
            && self.snapshot.telemetry_current
            && self.snapshot.alarms_current
            && now.mono < self.telemetry_at + HEARTBEAT
        {
            return None;
        }
        Some(self.spec.profile.evaluate(&self.snapshot.image))
    }

    /// Some registers are no longer known.
    pub(crate) fn forget(&mut self, span: Span, why: Quality) -> State {
        Arc::make_mut(&mut self.snapshot.image).mark(span, why);
        if why == Quality::Unsupported && self.remarked.insert("unsupported".into()) {
            self.output.remarks.push(format!("the controller refuses {span}, perhaps for older firmware; what it refuses is null, and the rest is read around it"));
        }
        self.spec.profile.evaluate(&self.snapshot.image)
    }

    /// Publishes what `state` changes; `fresh` was just read. Gives the registers that should be read again soon.
    pub(crate) fn update(&mut self, mut state: State, fresh: Option<Span>, progress: &Progress, now: Now) -> Vec<Span> {
        if !self.snapshot.is_online() {
            return Vec::new();
        }
        let profile = self.spec.profile.clone();
        let mut again = self.counters.screen(&profile, &mut state, fresh, now.mono);
        let patience_over = now.mono >= self.online_since + FIRST_WAIT;
        let settled =
            self.snapshot.telemetry_current || progress.all_read || (progress.telemetry_read && patience_over);

        let overdue = if settled { runs::overdue(&self.memory, self.spec.max_idle, now.wall) } else { None };
        let mut events = alarms::update(&mut self.memory.alarms, &profile, &state, overdue, self.language, now.wall);
        if !events.is_empty() {
            self.memory.alarms_ts = now.wall;
        }
        let summary = alarms::summary(&self.memory.alarms, &profile, Some(&state), now.wall);
        let differs = |old: &Arc<Alarms>| {
            (&old.active, old.complete, &old.unknown) != (&summary.active, summary.complete, &summary.unknown)
        };
        // "No alarms" is not said until every word that could hold one has been tried.
        let sure = summary.complete || (progress.alarms_read && settled) || patience_over;
        if match self.snapshot.alarms_current {
            true => self.snapshot.alarms.as_ref().is_none_or(differs),
            false => sure || !events.is_empty(),
        } {
            (self.snapshot.alarms, self.snapshot.alarms_current, self.output.changed) =
                (Some(Arc::new(summary)), true, true);
        }

        if settled {
            let records = self.runs.observe(&mut self.memory, &Sample::new(&profile, &state), &events, now);
            events.extend(records);
            self.publish(&state, fresh, progress, now);
        }
        if self.runs.is_eager(&self.memory, now.mono) {
            again.extend(profile.spans_behind(
                ["running", "battery_voltage"].iter().filter_map(|id| profile.point(id)).map(Ref::Point),
            ));
        }
        let open = self.memory.run.is_some() || self.memory.outage.is_some() || self.memory.last_run != self.saved.1;
        if !events.is_empty()
            || (open && now.mono >= self.saved.0 + CHECKPOINT)
            || (self.saved.1.is_none() && self.memory.last_run.is_some())
        {
            (self.output.memory, self.saved) = (Some(self.memory.clone()), (now.mono, self.memory.last_run));
        }
        events.into_iter().for_each(|what| self.emit(what, now));
        self.settled_by = fresh.filter(|_| again.is_empty()).map(|span| (span, now.mono));
        again
    }

    fn publish(&mut self, state: &State, fresh: Option<Span>, progress: &Progress, now: Now) {
        let profile = self.spec.profile.clone();
        let readings = |role, old: &Option<Arc<Readings>>, renew: bool| {
            let values = profile.shown(role).map(|(at, _)| &state.values[at]);
            if !renew && old.as_ref().is_some_and(|old| old.values.iter().eq(values.clone())) {
                return None;
            }
            let spans = profile.shown(role).filter_map(|(_, point)| point.span());
            let times = progress
                .times
                .iter()
                .filter(|(block, _)| spans.clone().any(|span| block.overlaps(span)))
                .map(|(_, time)| *time);
            let (oldest, ts) = (times.clone().min()?, times.max()?);
            Some(Arc::new(Readings { profile: profile.clone(), role, ts, oldest, values: values.cloned().collect() }))
        };
        let first = !self.snapshot.telemetry_current;
        let mut measured = profile
            .shown(Role::Reading)
            .filter(|(_, point)| point.unit.is_some())
            .filter_map(|(_, point)| point.span())
            .peekable();
        let due = now.mono >= self.telemetry_at + HEARTBEAT;
        // The heartbeat waits for a read of the measurements, so that its new time is theirs.
        let beat =
            due && fresh.is_some_and(|fresh| measured.peek().is_none() || measured.any(|span| fresh.contains(span)));
        if let Some(telemetry) = readings(Role::Reading, &self.snapshot.telemetry, first || beat) {
            (self.snapshot.telemetry, self.telemetry_at, self.output.changed) = (Some(telemetry), now.mono, true);
        }
        self.snapshot.telemetry_current = true;
        if let Some(settings) =
            readings(Role::Setting, &self.snapshot.settings, first).filter(|_| progress.all_read || !first)
        {
            (self.snapshot.settings, self.output.changed) = (Some(settings), true);
        }

        let text = |value: &Value, decimals: u8| {
            value.number().map_or_else(|| value.to_string(), |n| format!("{n:.0$}", decimals.into()))
        };
        let facts = profile
            .shown(Role::Info)
            .filter_map(|(at, point)| Some((point.id.clone(), text(state.values[at].as_ref().ok()?, point.decimals))));
        let facts: Vec<_> = facts.collect();
        for (_, point) in profile.shown(Role::Reading).filter(|(_, point)| point.counter) {
            let order = point.stored().and_then(|stored| stored.field.surprising_order(&self.snapshot.image));
            if let Some(order) = order.filter(|_| self.remarked.insert(point.id.clone())) {
                let (id, device) = (&point.id, &self.spec.id);
                self.output.remarks.push(format!("{id} is not in the documented layout; if it matches the panel, pin it with word_order = \"{order}\" under [devices.{device}.points.{id}]"));
            }
        }
        self.learn(facts);
    }

    fn learn(&mut self, facts: Vec<(String, String)>) {
        if facts.iter().any(|(name, text)| self.snapshot.facts.get(name) != Some(text)) {
            Arc::make_mut(&mut self.snapshot.facts).extend(facts);
            self.output.changed = true;
        }
    }

    pub(crate) fn identify(&mut self, payload: &[u8]) {
        let spec = self.spec.clone();
        let Some(identity) = &spec.profile.identity else { return };
        if let Some((product, false)) = identity.product(payload)
            && self.remarked.insert("product".into())
        {
            self.output.remarks.push(format!(
                "the controller calls itself {product:?}; check that {} is the right profile",
                spec.profile.name
            ));
        }
        self.learn(identity.decode(payload));
    }

    /// The last telemetry keeps its time, and the alarms stay.
    pub(crate) fn lose(&mut self, reason: &str, now: Now) {
        if self.snapshot.reason() == Some(reason) {
            return;
        }
        if self.snapshot.reason().is_none() {
            self.emit(What::Offline { reason: reason.to_owned() }, now);
        }
        let snapshot = &mut self.snapshot;
        (snapshot.link, snapshot.image) = (Link::Offline(reason.into()), Arc::new(Image::default()));
        (snapshot.telemetry_current, snapshot.alarms_current, self.output.changed) = (false, false, true);
        self.runs.gap();
        self.orders.went_offline();
    }

    pub(crate) fn order(&mut self, order: Order) {
        match refusal(&self.snapshot) {
            Some(why) => self.orders.verdicts.push(order.ticket.ends(Status::Rejected, why)),
            None => self.orders.admit(order),
        }
    }

    /// See [`Orders::advance`].
    pub(crate) fn advance(&mut self, now: Now) -> (Option<Rank>, Vec<Span>) {
        self.orders.advance(&self.spec.profile, now)
    }

    pub(crate) fn next_deadline(&self) -> Option<Mono> {
        self.orders.next_deadline()
    }

    /// The next write, and the last moment at which it may leave.
    pub(crate) fn take_write(&mut self, now: Now) -> Option<(Request, Mono)> {
        let (request, order) = self.orders.take_write(&self.spec.profile, now)?;
        self.settled_by = None;
        match order.action.effect {
            Effect::Starts => self.runs.commanded(&order.ticket.name, order.ticket.id.clone(), now.mono),
            Effect::Stops => self.runs.forget_cause(),
            Effect::None => {}
        }
        Some((request, order.deadline))
    }

    pub(crate) fn written(&mut self, result: &Result<Reply, Fault>, now: Mono) {
        if matches!(result, Err(fault) if fault.is_unsent() || matches!(fault, Fault::Exception(_))) {
            self.runs.forget_cause();
        }
        self.orders.written(&self.spec.profile, result, now);
    }

    /// Ends every order, and gives what a successor must know.
    pub(crate) fn retire(&mut self, why: &str) -> Memory {
        self.orders.abandon_all(why);
        if self.memory.run.is_some() || self.memory.outage.is_some() {
            self.output.memory = Some(self.memory.clone());
        }
        self.memory.clone()
    }
}

/// Why a device in this state takes no orders, if it does not.
pub(crate) fn refusal(snapshot: &Snapshot) -> Option<String> {
    match &snapshot.link {
        Link::Online => None,
        Link::Unknown => Some("the device is offline until its first reply; wait for it to be online".into()),
        Link::Offline(reason) => Some(format!("the device is offline: {reason}")),
    }
}
