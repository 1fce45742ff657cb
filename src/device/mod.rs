//! The normaliser: from raw blocks to a device's snapshot, its events, and the results of its requests. Pure.

mod alarms;
mod derived;
mod engine;
mod event;
mod info;
mod outages;
mod plausibility;
mod readings;
mod request;
mod runs;
mod snapshot;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::alarms::{OVERDUE, overdue_label};
use self::derived::Derived;
use self::engine::{Activity, Sample};
pub(crate) use self::event::{Event, Memory, What};
pub(crate) use self::info::Info;
use self::outages::Outages;
use self::plausibility::{Counters, Replies};
use self::readings::Telemetry;
use self::request::Queue;
pub(crate) use self::request::{Header, Request, RequestResult, SEND_WITHIN, Status, Write};
use self::runs::Runs;
pub(crate) use self::snapshot::{ActiveAlarm, Alarms, Link, Pairs, Readings, Snapshot};
use crate::base::time::{Mono, Now, secs};
use crate::base::words::Language;
use crate::config::DeviceSpec;
use crate::modbus::{Fault, Query, Reply, Span};
use crate::profile::{Effect, Image, Point, Quality, Ref, Role, State};
use crate::schedule::{Progress, Rank};

/// How long the first telemetry waits for slow data before it goes out with gaps.
const FIRST_WAIT: Duration = secs(8);
/// How often what changes without an event is saved, such as a run under way.
const CHECKPOINT: Duration = secs(60);

/// What a device has to hand on since it was last asked.
#[derive(Debug, Default)]
pub(crate) struct Output {
    /// Some part of the snapshot is to be republished.
    pub(crate) changed: bool,
    pub(crate) events: Vec<Event>,
    /// To be stored with the events.
    pub(crate) memory: Option<Memory>,
    pub(crate) results: Vec<RequestResult>,
    /// For the log, each said once.
    pub(crate) remarks: Vec<String>,
}

/// The registers that a device wants read before their turn.
#[derive(Debug, Default)]
pub(crate) struct Wanted {
    /// Ahead of all polls.
    pub(crate) now: Vec<Span>,
    /// As soon as alarms allow.
    pub(crate) soon: Vec<Span>,
}

#[derive(Debug)]
pub(crate) struct Device {
    pub(crate) spec: Arc<DeviceSpec>,
    language: Language,
    snapshot: Snapshot,
    memory: Memory,
    /// The memory as it was last handed on, and when that was.
    saved: (Memory, Mono),
    replies: Replies,
    counters: Counters,
    derived: Derived,
    telemetry: Telemetry,
    runs: Runs,
    outages: Outages,
    requests: Queue,
    online_since: Mono,
    /// The last update left something to look at again.
    unsettled: bool,
    remarked: BTreeSet<String>,
    output: Output,
}

impl Device {
    pub(crate) fn new(spec: Arc<DeviceSpec>, language: Language, memory: Memory) -> Self {
        // Alarms from before a restart stand until the controller says otherwise.
        let alarms = (!memory.alarms.is_empty())
            .then(|| Arc::new(alarms::summary(&memory.alarms, &spec.profile, None, memory.alarms_ts)));
        Self {
            derived: Derived::new(&spec.profile, memory.run.activity()),
            spec,
            language,
            snapshot: Snapshot { alarms, ..Snapshot::default() },
            saved: (memory.clone(), Mono::ZERO),
            memory,
            replies: Replies::default(),
            counters: Counters::default(),
            telemetry: Telemetry::default(),
            runs: Runs::default(),
            outages: Outages::default(),
            requests: Queue::default(),
            online_since: Mono::ZERO,
            unsettled: true,
            remarked: BTreeSet::new(),
            output: Output::default(),
        }
    }

    pub(crate) fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    pub(crate) fn take_output(&mut self) -> Output {
        Output { results: std::mem::take(&mut self.requests.results), ..std::mem::take(&mut self.output) }
    }

    fn emit(&mut self, what: What, now: Now) {
        self.output.events.push(Event { ts: now.wall, device: self.spec.id.clone(), what });
    }

    /// Whether a reply counts. If not, it must be read again.
    pub(crate) fn believes(&mut self, span: Span, words: &[u16]) -> bool {
        let profile = &self.spec.profile;
        let holds_only_alarms = || !profile.points.iter().filter_map(Point::span).any(|own| own.overlaps(span));
        let clears_nothing = self.memory.alarms.is_empty() && words.iter().all(|word| *word == 0);
        (clears_nothing && holds_only_alarms()) || self.replies.believes(profile, &self.snapshot.image, span, words)
    }

    /// Takes in a read, and gives the new state; none for a `routine` read of the alarms that changed nothing.
    pub(crate) fn read(&mut self, span: Span, words: &[u16], routine: bool, now: Now) -> Option<State> {
        self.snapshot.heard = Some(now.mono);
        self.requests.observe(span, words);
        if !self.snapshot.is_online() {
            self.snapshot.link = Link::Online;
            self.online_since = now.mono;
            self.output.changed = true;
            self.emit(What::Online, now);
        }
        if !self.snapshot.image.holds(span, words) {
            Arc::make_mut(&mut self.snapshot.image).store(span, words);
        } else if routine
            && !self.unsettled
            && self.requests.next_deadline().is_none()
            && !self.telemetry.is_due(now.mono)
        {
            return None;
        }
        Some(self.spec.profile.evaluate(&self.snapshot.image))
    }

    /// Some registers are no longer known.
    pub(crate) fn forget(&mut self, span: Span, why: Quality) -> State {
        Arc::make_mut(&mut self.snapshot.image).mark(span, why);
        if why == Quality::Unsupported {
            let remedy = "what it refuses is null, and the rest is read around it";
            self.remark("unsupported", format!("the controller refuses {span}, perhaps for older firmware; {remedy}"));
        }
        self.spec.profile.evaluate(&self.snapshot.image)
    }

    /// Takes `state` through each stage in turn; `fresh` was just read.
    pub(crate) fn update(&mut self, mut state: State, fresh: Option<Span>, progress: &Progress, now: Now) -> Wanted {
        if !self.snapshot.is_online() {
            return Wanted::default();
        }
        let mut wanted = self.hold_back(&mut state, fresh, progress, now);
        if self.update_alarms(&state, progress, now) {
            wanted.now.extend(self.spans_behind(&["running"]));
        }
        if self.has_settled(progress, now) {
            self.update_records(&state, now);
        }
        if !self.derived.is_waiting(now) {
            self.update_readings(&state, fresh, progress, now);
            self.confirm_requests(now);
        }
        self.save(now.mono);
        if self.runs.is_eager(&self.memory, now.mono) {
            wanted.soon.extend(self.spans_behind(&["running", "battery_voltage"]));
        }
        self.unsettled = !(wanted.now.is_empty() && self.snapshot.telemetry_current && self.snapshot.alarms_current);
        wanted
    }

    fn spans_behind(&self, ids: &[&str]) -> Vec<Span> {
        let profile = &self.spec.profile;
        profile.polled_behind(ids.iter().filter_map(|id| profile.point(id)).map(Ref::Point))
    }

    /// Whether enough has been read, since the device appeared, to speak of it.
    fn has_settled(&self, progress: &Progress, now: Now) -> bool {
        self.snapshot.telemetry_current || progress.all_read || (progress.telemetry_read && self.has_waited(now))
    }

    fn has_waited(&self, now: Now) -> bool {
        now.mono >= self.online_since + FIRST_WAIT
    }

    /// Takes out of `state` what has yet to be borne out.
    fn hold_back(&mut self, state: &mut State, fresh: Option<Span>, progress: &Progress, now: Now) -> Wanted {
        let settled = self.has_settled(progress, now);
        let source = (&*self.spec.profile, &*self.snapshot.image);
        Wanted {
            soon: self.counters.hold_back(source, &mut self.memory.totals, state, fresh, now),
            now: if settled { self.derived.settle(source, state, fresh, now) } else { Vec::new() },
        }
    }

    /// Gives whether an alarm has come that stops an engine which was turning.
    fn update_alarms(&mut self, state: &State, progress: &Progress, now: Now) -> bool {
        let profile = &self.spec.profile;
        let settled = self.has_settled(progress, now);
        let overdue = runs::overdue(&self.memory, self.spec.max_idle, now.wall).filter(|_| settled);
        let edges = alarms::update(&mut self.memory.alarms, profile, state, overdue, self.language, now.wall);
        let summary = alarms::summary(&self.memory.alarms, profile, Some(state), now.wall);
        let is_news = match self.snapshot.alarms.as_ref().filter(|_| self.snapshot.alarms_current) {
            Some(old) => {
                (&old.active, old.complete, &old.unknown) != (&summary.active, summary.complete, &summary.unknown)
            }
            // "No alarms" is not said until every word that could hold one has been tried.
            None => !edges.is_empty() || summary.complete || (progress.alarms_read && settled) || self.has_waited(now),
        };
        if is_news {
            self.snapshot.alarms = Some(Arc::new(summary));
            self.snapshot.alarms_current = true;
            self.output.changed = true;
        }
        let mut trips = false;
        for edge in edges {
            trips |= self.runs.note_edge(&edge, now.mono);
            self.memory.alarms_ts = now.wall;
            self.emit(edge, now);
        }
        trips && self.memory.run.activity() != Activity::Standing
    }

    /// A record is dated by the first read that showed a change, and not by the one that bore it out.
    fn update_records(&mut self, state: &State, now: Now) {
        let profile = self.spec.profile.clone();
        let sample = Sample::new(&profile, state);
        let mut records = Vec::new();
        if let Some(moment) = self.derived.moment_of(profile.point("mains_available"), now) {
            records.extend(self.outages.observe(&mut self.memory.outage, sample, moment));
        }
        if let Some(moment) = self.derived.moment_of(profile.point("running"), now) {
            records.extend(self.runs.observe(&mut self.memory, sample, moment));
        }
        records.into_iter().for_each(|record| self.emit(record, now));
    }

    fn update_readings(&mut self, state: &State, fresh: Option<Span>, progress: &Progress, now: Now) {
        if !self.has_settled(progress, now) {
            return;
        }
        let profile = self.spec.profile.clone();
        self.output.changed |= self.telemetry.update(&mut self.snapshot, (&profile, state), fresh, progress, now.mono);
        self.learn(readings::facts(&profile, state));
        for (_, point) in profile.shown(Role::Reading).filter(|(at, point)| point.counter && state.values[*at].is_ok())
        {
            if let Some(order) = point.stored().and_then(|stored| stored.field.surprising_order(&self.snapshot.image)) {
                let (id, device) = (&point.id, &self.spec.id);
                let remedy = format!("pin it with word_order = \"{order}\" under [devices.{device}.points.{id}]");
                self.remark(id, format!("{id} is not in the documented layout; if it matches the panel, {remedy}"));
            }
        }
    }

    /// A counter that one of our own writes has cleared or set is believed at once.
    fn confirm_requests(&mut self, now: Now) {
        let profile = &self.spec.profile;
        let touched = self.requests.confirm(profile, now);
        for point in profile.points.iter().filter(|point| point.counter) {
            if touched.iter().any(|span| point.span().is_some_and(|own| own.overlaps(*span))) {
                self.memory.totals.remove(&point.id);
            }
        }
    }

    /// Hands the memory on with each event, with a counter's first value, and now and then while it changes.
    fn save(&mut self, now: Mono) {
        let (saved, at) = &self.saved;
        let has_more = self.memory.totals.len() > saved.totals.len()
            || (saved.last_run.is_none() && self.memory.last_run.is_some());
        let is_due = now >= *at + CHECKPOINT && self.memory != *saved;
        if has_more || is_due || !self.output.events.is_empty() {
            self.output.memory = Some(self.memory.clone());
            self.saved = (self.memory.clone(), now);
        }
    }

    /// For the log, once for each subject.
    fn remark(&mut self, subject: &str, text: String) {
        if self.remarked.insert(subject.to_owned()) {
            self.output.remarks.push(text);
        }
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
        if let Some((product, false)) = identity.product(payload) {
            let name = &spec.profile.name;
            self.remark(
                "product",
                format!("the controller calls itself {product:?}; check that {name} is the right profile"),
            );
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
        self.snapshot.link = Link::Offline(reason.into());
        self.snapshot.image = Arc::new(Image::default());
        self.snapshot.telemetry_current = false;
        self.snapshot.alarms_current = false;
        self.output.changed = true;
        self.replies = Replies::default();
        self.derived.forget();
        self.runs.gap();
        self.outages.gap();
        self.requests.went_offline();
    }

    pub(crate) fn request(&mut self, request: Request) {
        match refusal(&self.snapshot) {
            Some(why) => self.requests.results.push(request.header.ends(Status::Rejected, why)),
            None => self.requests.admit(request),
        }
    }

    /// See [`Queue::advance`].
    pub(crate) fn advance(&mut self, now: Now) -> (Option<Rank>, Vec<Span>) {
        self.requests.advance(&self.spec.profile, now)
    }

    pub(crate) fn next_deadline(&self) -> Option<Mono> {
        self.requests.next_deadline()
    }

    /// The next write, and the last moment at which it may leave.
    pub(crate) fn take_write(&mut self, now: Now) -> Option<(Query, Mono)> {
        let (query, request) = self.requests.take_write(&self.spec.profile, &self.snapshot.image, now)?;
        match request.write.effect {
            Effect::Starts => self.runs.commanded(&request.header.name, request.header.id.clone(), now.mono),
            Effect::Stops => self.runs.forget_cause(),
            Effect::None => {}
        }
        Some((query, request.deadline))
    }

    pub(crate) fn written(&mut self, result: &Result<Reply, Fault>, now: Mono) {
        if matches!(result, Err(fault) if fault.is_unsent() || matches!(fault, Fault::Exception(_))) {
            self.runs.forget_cause();
        }
        self.requests.written(&self.spec.profile, result, now);
    }

    /// Ends every request, and gives what a successor must know.
    pub(crate) fn retire(&mut self, why: &str) -> Memory {
        self.requests.abandon_all(why);
        if self.memory != self.saved.0 {
            self.output.memory = Some(self.memory.clone());
        }
        self.memory.clone()
    }
}

/// Why a device in this state takes no requests, if it does not.
pub(crate) fn refusal(snapshot: &Snapshot) -> Option<String> {
    match &snapshot.link {
        Link::Online => None,
        Link::Unknown => Some("the device is offline until its first reply; wait for it to be online".into()),
        Link::Offline(reason) => Some(format!("the device is offline: {reason}")),
    }
}
