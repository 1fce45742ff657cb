//! The life of a device's orders: waiting, written once, then watched for their effect.
//!
//! An order is moved, never copied, from one stage to the next, and a step is used up unless it certainly never left.
//! That is why nothing can be sent twice, and why each order ends in exactly one verdict.

use std::collections::VecDeque;
use std::time::Duration;

use super::order::{Deed, Order, SEND_WITHIN, Status, Verdict};
use crate::modbus::{Fault, Reply, Request, Span};
use crate::profile::{ClockStep, Command, Condition, Effect, Image, Key, Profile, Quality, Ref, any};
use crate::schedule::Rank;
use crate::time::{Mono, Now, secs};

const CONFIRM_WITHIN: Duration = secs(10);
/// The same, while the controller shows that it is still working on it.
const UNDER_WAY_FOR: Duration = secs(60);
/// How long a write waits for the read-back of an earlier one whose effect it would undo.
const LOOK_WITHIN: Duration = secs(2);

#[derive(Clone, Debug)]
enum Step {
    Send(Request),
    /// Made into a request only when its turn comes, so that it carries the time of that moment.
    Clock(ClockStep),
}

#[derive(Debug)]
struct Job {
    order: Order,
    /// `None` until the reads that it needs first are in.
    steps: Option<VecDeque<Step>>,
    /// What has been read since it began to wait for reads, before its write or after.
    seen: Image,
    /// Its command's `confirm_change` has been seen not to hold, so that it would now mean something.
    was_otherwise: bool,
    /// When it last wrote.
    wrote: Option<Mono>,
    /// How many of its writes the controller has acknowledged.
    acknowledged: usize,
    reply_lost: bool,
}

#[derive(Debug, Default)]
pub(super) struct Orders {
    waiting: VecDeque<Job>,
    in_flight: Option<Job>,
    watching: Vec<Job>,
    pub(super) verdicts: Vec<Verdict>,
}

impl Job {
    /// What shows its effect; empty if nothing does.
    fn witnesses(&self, profile: &Profile) -> Vec<Ref> {
        match &self.order.action.what {
            Deed::Press(at) => profile.commands[*at].conditions().flat_map(Condition::refs).collect(),
            Deed::SetClock(at, _) | Deed::Set(at, _) => {
                profile.points[*at].span().map(|_| Ref::Point(*at)).into_iter().collect()
            }
        }
    }

    /// Whether the reads since its write show the effect; `None` while they cannot tell.
    fn has_worked(&self, profile: &Profile, now: Now) -> Option<bool> {
        match &self.order.action.what {
            Deed::Press(at) => {
                let (command, state) = (&profile.commands[*at], profile.evaluate(&self.seen));
                let change = command.confirm_change.iter().filter(|_| self.was_otherwise);
                any(command.confirm.iter().chain(change).map(|sign| sign.holds(&state)))
            }
            Deed::Set(at, value) => profile.points[*at].decode(&self.seen).ok().map(|read| read == *value),
            Deed::SetClock(at, zone) => {
                let calendar = profile.calendar(*at)?;
                self.seen.words(calendar.span()).ok()?;
                Some(calendar.agrees(&self.seen, zone.to_datetime(now.wall.timestamp())))
            }
        }
    }

    fn command<'a>(&self, profile: &'a Profile) -> Option<&'a Command> {
        match self.order.action.what {
            Deed::Press(at) => Some(&profile.commands[at]),
            Deed::SetClock(..) | Deed::Set(..) => None,
        }
    }

    /// Whether `confirm_change` holds of `image`.
    fn looks_changed(&self, profile: &Profile, image: &Image) -> Option<bool> {
        self.command(profile)?.confirm_change.as_ref()?.holds(&profile.evaluate(image))
    }

    /// Its only sign was there before its write, and still is.
    fn was_already_so(&self, profile: &Profile) -> bool {
        let has_no_other_sign = self.command(profile).is_some_and(|command| command.confirm.is_none());
        has_no_other_sign && !self.was_otherwise && self.looks_changed(profile, &self.seen) == Some(true)
    }

    fn is_under_way(&self, profile: &Profile, now: Mono) -> bool {
        let sign = self.command(profile).and_then(|command| command.under_way.as_ref());
        self.wrote.is_some_and(|wrote| now < wrote + UNDER_WAY_FOR)
            && sign.is_some_and(|sign| sign.holds(&profile.evaluate(&self.seen)) == Some(true))
    }

    /// The registers that show its effect. Settings behind them are taken as they were, as a key changes none.
    fn reads_after(&self, profile: &Profile) -> Vec<Span> {
        let witnesses = self.witnesses(profile);
        if self.command(profile).is_none() {
            return profile.spans_behind(witnesses);
        }
        let own = witnesses.iter().filter_map(|witness| profile.span_of(*witness));
        own.chain(profile.polled_behind(witnesses.iter().copied())).collect()
    }

    fn reads_before(&self, profile: &Profile) -> Vec<Span> {
        match &self.order.action.what {
            Deed::Press(_) => Vec::new(),
            Deed::Set(at, _) => profile.reads_before(*at),
            Deed::SetClock(at, _) => {
                let calendar =
                    profile.calendar(*at).filter(|calendar| !(profile.limits.write_multiple && calendar.is_solid()));
                calendar.map(|calendar| calendar.span()).into_iter().collect()
            }
        }
    }

    /// Works out its steps, if what it needs has been read.
    fn prepare(&mut self, profile: &Profile, now: Now) -> Result<(), String> {
        let needed = self.reads_before(profile);
        if self.steps.is_some() || needed.iter().any(|span| self.seen.words(*span).is_err()) {
            return Ok(());
        }
        self.steps = Some(match &self.order.action.what {
            Deed::Press(at) => match &profile.commands[*at].key {
                Key::Press(request) => [Step::Send(request.clone())].into(),
                Key::SetClock(_) => return Err("the command is not a key".into()),
            },
            Deed::Set(at, value) => profile.writes_for(*at, value, &self.seen)?.into_iter().map(Step::Send).collect(),
            Deed::SetClock(..) if needed.is_empty() => [Step::Clock(ClockStep::All)].into(),
            Deed::SetClock(at, zone) => {
                let calendar = profile.calendar(*at).ok_or("the profile has no clock")?;
                let time = zone.to_datetime(now.wall.timestamp());
                if time.time() >= jiff::civil::time(23, 59, 30, 0) {
                    return Err("the date would change between its writes; send it again after midnight".into());
                }
                calendar.steps(&self.seen, time).into_iter().map(Step::Clock).collect()
            }
        });
        Ok(())
    }

    fn take_request(&mut self, profile: &Profile, now: Now) -> Option<Request> {
        match (self.steps.as_ref()?.front()?.clone(), &self.order.action.what) {
            (Step::Send(request), _) => Some(request),
            (Step::Clock(step), Deed::SetClock(at, zone)) => {
                let span = profile.calendar(*at)?.apply(step, zone.to_datetime(now.wall.timestamp()), &mut self.seen);
                profile.write_requests(span, &self.seen)?.pop()
            }
            (Step::Clock(_), _) => None,
        }
    }

    /// Its next write is a clock's field, and the two clocks may just now be on either side of a minute's end.
    fn would_straddle(&self, now: Now) -> bool {
        self.wrote.is_some()
            && matches!(self.order.action.what, Deed::SetClock(..))
            && matches!((now.wall.0 / 1000).rem_euclid(60), 59 | 0 | 1)
    }

    /// Ends it early. Once anything has been sent, it can no longer be called rejected.
    fn abandon(self, why: &str) -> Verdict {
        match self.wrote {
            None => self.order.ticket.ends(Status::Rejected, format!("{why}; nothing was sent")),
            Some(_) if self.steps.is_some_and(|steps| !steps.is_empty()) => self.order.ticket.ends(
                Status::Unconfirmed,
                format!("{why} after only some of its writes; check the value, and send it again"),
            ),
            Some(_) => self
                .order
                .ticket
                .ends(Status::Unconfirmed, format!("it was sent, but {why} before the effect was seen")),
        }
    }
}

impl Orders {
    pub(super) fn admit(&mut self, order: Order) {
        let stops = order.action.effect == Effect::Stops;
        let job = Job {
            order,
            steps: None,
            seen: Image::default(),
            was_otherwise: false,
            wrote: None,
            acknowledged: 0,
            reply_lost: false,
        };
        if stops {
            self.drop_waiting("a stop cancelled it", |job| job.order.action.effect == Effect::Starts);
            let behind_stops = self.waiting.iter().take_while(|job| job.order.action.effect == Effect::Stops).count();
            self.waiting.insert(behind_stops, job);
        } else {
            self.waiting.push_back(job);
        }
    }

    fn drop_waiting(&mut self, why: &str, which: impl Fn(&Job) -> bool) {
        while let Some(job) = self.waiting.iter().position(&which).and_then(|at| self.waiting.remove(at)) {
            self.verdicts.push(job.abandon(why));
        }
    }

    pub(super) fn went_offline(&mut self) {
        self.drop_waiting("the device went offline", |_| true);
    }

    pub(super) fn abandon_all(&mut self, why: &str) {
        self.drop_waiting(why, |_| true);
        self.verdicts
            .extend(self.in_flight.take().into_iter().chain(self.watching.drain(..)).map(|job| job.abandon(why)));
    }

    pub(super) fn next_deadline(&self) -> Option<Mono> {
        self.waiting.iter().chain(&self.watching).map(|job| job.order.deadline).min()
    }

    /// Ends what is overdue and readies what is next. Gives the rank of a write that can go now, and the reads wanted.
    pub(super) fn advance(&mut self, profile: &Profile, now: Now) -> (Option<Rank>, Vec<Span>) {
        self.drop_waiting("the line could not take it within 5 s", |job| job.order.deadline <= now.mono);
        for job in self.watching.iter_mut().filter(|job| job.order.deadline <= now.mono) {
            if job.is_under_way(profile, now.mono) {
                job.order.deadline = now.mono + secs(1);
            }
        }
        for job in self.watching.extract_if(.., |job| job.order.deadline <= now.mono) {
            let seconds = job.wrote.map_or(0, |wrote| (now.mono - wrote).as_secs());
            let why = match job.reply_lost {
                true => {
                    format!("the reply was lost, and the effect was not seen within {seconds} s; it was not sent again")
                }
                false => format!(
                    "the controller acknowledged it, but the effect was not seen within {seconds} s; check its mode and alarms"
                ),
            };
            self.verdicts.push(job.order.ticket.ends(Status::Unconfirmed, why));
        }
        while let Some(Err(why)) = self.waiting.front_mut().map(|head| head.prepare(profile, now)) {
            self.verdicts.extend(self.waiting.pop_front().map(|job| job.order.ticket.ends(Status::Rejected, why)));
        }

        let unread = |job: &Job, spans: Vec<Span>| -> Vec<Span> {
            let missing: Vec<Span> = spans.iter().copied().filter(|span| job.seen.words(*span).is_err()).collect();
            if missing.is_empty() { spans } else { missing }
        };
        // One that takes longer is left to the polls.
        let recent =
            self.watching.iter().filter(|job| job.wrote.is_some_and(|wrote| now.mono < wrote + CONFIRM_WITHIN));
        let read_backs = recent.flat_map(|job| unread(job, job.reads_after(profile)));
        let Some(head) = self.waiting.front() else { return (None, read_backs.collect()) };
        if head.steps.is_none() {
            return (None, unread(head, head.reads_before(profile)));
        }
        if head.order.action.effect == Effect::Stops {
            return (Some(Rank::Stop), Vec::new());
        }
        let own = head.witnesses(profile);
        let would_hide = |job: &Job| {
            job.wrote.is_some_and(|wrote| now.mono < wrote + LOOK_WITHIN)
                && job.witnesses(profile).iter().any(|witness| own.contains(witness))
                && job.has_worked(profile, now) != Some(false)
        };
        let rank = (!self.watching.iter().any(would_hide) && !head.would_straddle(now))
            .then_some(Rank::Other(head.order.deadline));
        (rank, read_backs.collect())
    }

    /// Hands out the write that [`Self::advance`] has just ranked, with the order that it is for.
    pub(super) fn take_write(&mut self, profile: &Profile, image: &Image, now: Now) -> Option<(Request, &Order)> {
        let mut job = self.waiting.pop_front()?;
        let Some(request) = job.take_request(profile, now) else {
            self.verdicts.push(job.abandon("its write could not be made"));
            return None;
        };
        // Whatever the others have read may be changed by this write.
        for other in self.waiting.iter_mut().filter(|other| other.wrote.is_none()) {
            (other.steps, other.seen) = (None, Image::default());
        }
        job.wrote = Some(now.mono);
        job.was_otherwise = job.looks_changed(profile, image) == Some(false);
        if job.command(profile).is_some() {
            job.seen = image.clone();
        }
        Some((request, &self.in_flight.insert(job).order))
    }

    pub(super) fn written(&mut self, profile: &Profile, result: &Result<Reply, Fault>, now: Mono) {
        let Some(mut job) = self.in_flight.take() else { return };
        if matches!(result, Err(fault) if fault.is_unsent()) {
            job.wrote = job.wrote.filter(|_| job.acknowledged > 0);
            return self.waiting.push_front(job);
        }
        job.steps.as_mut().and_then(VecDeque::pop_front);
        job.acknowledged += usize::from(result.is_ok());
        match result {
            Ok(_) if job.steps.as_ref().is_some_and(|steps| !steps.is_empty()) => {
                job.order.deadline = now + SEND_WITHIN;
                return self.waiting.push_front(job);
            }
            Ok(_) => {}
            // 05H means "working on it", and a gateway's 0BH that the reply was lost behind it.
            Err(Fault::Exception(code)) if !matches!(code, 0x05 | 0x0B) => {
                return self.verdicts.push(job.order.ticket.ends(Status::Failed, profile.explain(*code)));
            }
            Err(_) => job.reply_lost = true,
        }
        if job.witnesses(profile).is_empty() {
            let ticket = job.order.ticket;
            self.verdicts.push(match job.reply_lost {
                false => Verdict { ticket, status: Status::Accepted, reason: None },
                true => ticket.ends(
                    Status::Unconfirmed,
                    "the reply was lost, and the effect cannot be read; it was not sent again",
                ),
            });
        } else {
            job.reads_after(profile).into_iter().for_each(|span| job.seen.mark(span, Quality::NotRead));
            job.order.deadline = now + CONFIRM_WITHIN;
            self.watching.push(job);
        }
    }

    pub(super) fn observe(&mut self, span: Span, words: &[u16]) {
        let head = self.waiting.front_mut().filter(|head| head.steps.is_none());
        for job in head.into_iter().chain(&mut self.watching) {
            job.seen.store(span, words);
        }
    }

    /// Ends the orders whose effect has been read. Gives the registers that showed it.
    pub(super) fn confirm(&mut self, profile: &Profile, now: Now) -> Vec<Span> {
        let mut shown_by = Vec::new();
        for mut job in std::mem::take(&mut self.watching) {
            job.was_otherwise |= job.looks_changed(profile, &job.seen) == Some(false);
            if job.has_worked(profile, now) == Some(true) {
                shown_by.extend(job.witnesses(profile).into_iter().filter_map(|witness| profile.span_of(witness)));
                self.verdicts.push(Verdict { ticket: job.order.ticket, status: Status::Confirmed, reason: None });
            } else if job.was_already_so(profile) {
                self.verdicts.push(match job.reply_lost {
                    false => job.order.ticket.ends(Status::Accepted, "it was already so, so no effect can be seen"),
                    true => job.order.ticket.ends(Status::Unconfirmed, "the reply was lost, and it was already so"),
                });
            } else {
                self.watching.push(job);
            }
        }
        shown_by
    }
}
