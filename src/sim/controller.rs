//! One simulated controller: an engine behind the registers that its profile describes. Pure.
//!
//! It shares the profile's mistakes, so it proves nothing about a register.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use jiff::SignedDuration;
use jiff::civil::DateTime;

use super::engine::Engine;
use super::map;
use super::switch::Switch;
use crate::base::words::{nearest, quoted};
use crate::modbus::{Query, Span, Table};
use crate::profile::{AlarmBits, ClockStep, Common, Image, Key, Kind, Profile, Quality, Ref, Severity, Source, Value};
use crate::sim::capture::Capture;

const ILLEGAL_FUNCTION: u8 = 1;
const ILLEGAL_ADDRESS: u8 = 2;
const ILLEGAL_VALUE: u8 = 3;

/// How a controller misbehaves.
#[derive(Debug, Default)]
pub(super) struct Quirks {
    pub(super) silent: bool,
    pub(super) loses_next_write: bool,
    /// It acknowledges keys from the line, and does nothing.
    pub(super) disobeys: bool,
    /// A point, and what the next read of it alone will show.
    pub(super) spike: Option<(usize, Value)>,
    /// The exception that every request gets, or every write.
    pub(super) exception: Option<u8>,
    pub(super) write_exception: Option<u8>,
    /// Addresses that it lacks, each with whether it then stays silent.
    pub(super) missing: BTreeMap<Span, bool>,
}

#[derive(Debug)]
pub(crate) struct Controller {
    pub(super) profile: Arc<Profile>,
    /// The index of each point, as every reading is shown anew for each request.
    places: HashMap<String, usize>,
    pub(super) image: Image,
    identity: Option<Vec<u8>>,
    /// `None` when it replays a capture.
    pub(super) engine: Option<Engine>,
    pub(super) switch: Option<Switch>,
    alarms: BTreeSet<usize>,
    pub(super) pinned: BTreeMap<String, Value>,
    pub(super) poked: BTreeMap<Span, u16>,
    pub(super) quirks: Quirks,
    /// The last few writes.
    key_writes: Vec<Query>,
    /// The simulation's local time, and how far the controller's clock is from it.
    now: DateTime,
    clock_offset: SignedDuration,
}

impl Controller {
    pub(crate) fn new(profile: Arc<Profile>, address: u8, now: DateTime) -> Self {
        let mode = if profile.point("remote_mode").is_some() { "remote" } else { "auto" };
        let identity = profile.identity.as_ref().map(|identity| {
            identity.encode(|name| match name {
                "manufacturer" => profile.model.maker.clone(),
                _ if name.ends_with("serial") => format!("SIM{address:09}"),
                _ => "01.00".into(),
            })
        });
        let switch = (profile.model.kind == Kind::TransferSwitch).then(Switch::new);
        let mut controller = Self { engine: Some(Engine::new(mode)), switch, identity, now, ..Self::blank(profile) };
        for span in map::addresses(&controller.profile) {
            controller.image.store(span, &vec![0; span.count()]);
        }
        controller.factory_settings();
        controller.advance(0.0);
        controller
    }

    fn blank(profile: Arc<Profile>) -> Self {
        let (image, alarms, pinned, poked, quirks, now, clock_offset) = Default::default();
        Self {
            places: profile.points.iter().enumerate().map(|(at, point)| (point.id.clone(), at)).collect(),
            profile,
            image,
            identity: None,
            engine: None,
            switch: None,
            alarms,
            pinned,
            poked,
            quirks,
            key_writes: Vec::new(),
            now,
            clock_offset,
        }
    }

    /// Answers as the captured controller did, and refuses what the capture lacks.
    pub(crate) fn replay(profile: Arc<Profile>, capture: &Capture) -> Self {
        Self { image: capture.image(), identity: capture.identity.clone(), ..Self::blank(profile) }
    }

    fn factory_settings(&mut self) {
        let profile = self.profile.clone();
        for point in &profile.points {
            let unsent = point
                .stored()
                .and_then(|stored| Some((stored, stored.no_data.iter().find(|(_, why)| *why == Quality::NotSent)?)));
            if let Some((stored, (codes, _))) = unsent {
                stored.field.put(&mut self.image, codes.first());
            }
            point.default.as_ref().and_then(|value| point.encode(&mut self.image, value));
            if let Source::Date(calendar) = &point.source {
                calendar.apply(ClockStep::All, jiff::civil::datetime(2024, 6, 25, 0, 0, 0, 0), &mut self.image);
            }
        }
        // As an installer would leave it, so that there is more to see.
        let commissioned = [
            ("phases", "three_phase_4_wire"),
            ("engine_type", "electronic"),
            ("flywheel_teeth", "113"),
            ("mpu_fitted", "on"),
            ("mpu_fault_action", "warning"),
            ("firmware", "12"),
            ("hardware", "10"),
            ("current_module", "on"),
            ("remote_control", "on"),
            ("phase_order_correct", "on"),
            ("maintenance_1_remaining", "88"),
        ];
        for (id, text) in commissioned {
            profile.point(id).and_then(|at| self.show(id, &profile.points[at].parse(text).ok()?));
        }
        // A spare sender is not fitted, where that is what a scan goes by.
        let spare =
            profile.point("sensor_1").filter(|_| profile.doubt.is_some()).and_then(|at| profile.points[at].stored());
        if let Some((stored, (codes, _))) = spare.and_then(|stored| Some((stored, stored.no_data.first()?))) {
            stored.field.put(&mut self.image, codes.first());
        }
    }

    /// Puts a value where the profile would read it; `None` if the model has no such place or value.
    pub(super) fn show(&mut self, id: &str, value: &Value) -> Option<()> {
        let point = &self.profile.points[*self.places.get(id)?];
        let Source::Cases(cases, _) = &point.source else { return point.encode(&mut self.image, value) };
        let chosen = &point.choice(value.word()?)?.id;
        for (word, condition) in cases {
            if let Some(Ref::Point(at)) = condition.refs().next() {
                self.profile.points[at].encode(&mut self.image, &Value::Bool(word == chosen));
            }
        }
        Some(())
    }

    pub(crate) fn alarm(&mut self, id: &str, active: bool) -> Result<(), String> {
        let ids = self.profile.alarms.iter().map(|alarm| alarm.id.as_str());
        let at =
            self.profile.alarm(id).ok_or_else(|| format!("there is no alarm {}{}", quoted(id), nearest(id, ids)))?;
        if active {
            self.alarms.insert(at)
        } else {
            self.alarms.remove(&at)
        };
        Ok(())
    }

    fn is_tripped(&self) -> bool {
        self.alarms.iter().any(|at| self.profile.alarms[*at].severity == Severity::Shutdown)
    }

    pub(crate) fn advance(&mut self, seconds: f64) {
        self.now = self.now.saturating_add(SignedDuration::from_secs_f64(seconds));
        let tripped = self.is_tripped();
        if let Some(engine) = &mut self.engine {
            let steps = (seconds * 4.0).ceil().clamp(1.0, 2000.0);
            let mut failed = false;
            for _ in 0..steps as u32 {
                self.switch.iter_mut().for_each(|switch| switch.advance(seconds / steps, engine));
                failed |= engine.advance(seconds / steps, tripped);
            }
            let mut readings = engine.readings();
            let states = engine.state();
            let mode = Value::Word(engine.mode.into());
            readings.extend(
                self.switch
                    .iter()
                    .flat_map(Switch::readings)
                    .chain(["mode", "mode_setting"].map(|id| (id.into(), mode.clone()))),
            );
            readings.iter().for_each(|(id, value)| _ = self.show(id, value));
            for id in ["engine_state", "reported_state"] {
                states.iter().find_map(|state| self.show(id, &Value::Word((*state).into())));
            }
            if failed {
                self.alarm("fail_to_start_shutdown", true).or_else(|_| self.alarm("fail_to_start_warning", true)).ok();
            }
            self.show_alarms();
            if let Some(calendar) = self.profile.point("controller_clock").and_then(|at| self.profile.calendar(at)) {
                calendar.apply(ClockStep::All, self.now.saturating_add(self.clock_offset), &mut self.image);
            }
        }
        self.pinned.clone().iter().for_each(|(id, value)| _ = self.show(id, value));
        self.poked.iter().for_each(|(at, word)| self.image.store(*at, &[*word]));
    }

    fn show_alarms(&mut self) {
        let no_mains = self.switch.as_ref().is_some_and(|switch| !switch.mains);
        let any = |severity| self.alarms.iter().any(|at| self.profile.alarms[*at].severity == severity);
        let mut raised = Vec::new();
        for (at, alarm) in self.profile.alarms.iter().enumerate() {
            let active = match alarm.common {
                Some(Common::Any) => !self.alarms.is_empty(),
                // A model may have several for one severity.
                Some(_) => any(alarm.severity) && (alarm.id.starts_with("common") || self.alarms.contains(&at)),
                None => self.alarms.contains(&at) || (no_mains && alarm.id == "low_mains_voltage_warning"),
            };
            if active {
                raised.push(alarm);
            } else {
                alarm
                    .places()
                    .iter()
                    .take(if alarm.named { usize::MAX } else { 1 })
                    .for_each(|place| place.put(&mut self.image, false));
            }
        }
        // Where alarms share a register for their code, a shutdown takes it, and a summary only fills it if it is empty.
        raised.sort_by_key(|alarm| (alarm.common.is_some(), alarm.severity));
        // An alarm that moves with the model is shown where this one has it.
        let state = raised.iter().any(|alarm| alarm.places().len() > 1).then(|| self.profile.evaluate(&self.image));
        for alarm in raised {
            let applies = |place: &&AlarmBits| {
                state.as_ref().zip(place.when.as_ref()).is_none_or(|(state, when)| when.holds(state) == Some(true))
            };
            let code = alarm.places().first().filter(|place| place.bits == [0, 15]);
            let own = alarm.places().iter().find(applies).or(alarm.places().first());
            let lamps = alarm.places().iter().filter(|place| code.is_some() && place.is_plain());
            code.into_iter().chain(own).chain(lamps).for_each(|place| place.put(&mut self.image, true));
        }
    }

    /// What a key does, whether it is pressed at the panel or over the line.
    pub(crate) fn press(&mut self, key: &str) {
        let tripped = self.is_tripped();
        let is_switch = self.switch.is_some();
        let has_test_mode = self.profile.point("mode").is_some_and(|at| {
            self.profile.points[at].stored().is_some() && self.profile.points[at].choice("test").is_some()
        });
        let Some(engine) = &mut self.engine else { return };
        let keeps_mode = engine.mode == "remote";
        match key {
            "test" if is_switch => engine.mode = "test",
            "test" if has_test_mode && !tripped => {
                engine.mode = "test";
                engine.start();
            }
            "start" | "start_b" | "test" if !tripped => {
                engine.mode = if keeps_mode { engine.mode } else { "manual" };
                engine.start();
            }
            "stop" | "off" | "reset" if engine.is_standing() && (tripped || key == "reset") => self.alarms.clear(),
            "stop" | "off" => {
                engine.mode = if keeps_mode { engine.mode } else { "off" };
                engine.stop();
            }
            "start_in_auto" if !tripped => engine.start(),
            "stop_in_auto" => engine.stop(),
            "auto" => {
                engine.mode = "auto";
                engine.stop();
            }
            "manual" => engine.mode = "manual",
            "open_breaker" | "close_breaker" => engine.breaker_closed = key == "close_breaker",
            "reset_run_hours" => engine.hours = 0.0,
            "reset_energy" => engine.energy = 0.0,
            "clear_total_flow" => engine.total_flow = 0.0,
            "inhibit_shutdowns" => _ = self.show("shutdowns_inhibited", &Value::Bool(true)),
            "factory_reset" => self.factory_settings(),
            _ => {}
        }
    }

    /// The reply's PDU, or `None` for silence.
    pub(crate) fn answer(&mut self, request: Option<&Query>, function: u8) -> Option<Vec<u8>> {
        let lacking =
            |span: &Span| self.quirks.missing.iter().find(|(at, _)| span.contains(**at)).map(|(_, silently)| *silently);
        let forced =
            self.quirks.exception.or(self.quirks.write_exception.filter(|_| request.is_some_and(Query::is_write)));
        let data = match (forced, request) {
            _ if self.quirks.silent => return None,
            (Some(code), _) => Err(code),
            (_, Some(Query::Read(span))) => match lacking(span) {
                Some(true) => return None,
                Some(false) => Err(ILLEGAL_ADDRESS),
                None => self.read(*span),
            },
            (_, Some(Query::Identify)) => {
                self.identity.as_ref().map(|bytes| [&[bytes.len() as u8], &bytes[..]].concat()).ok_or(ILLEGAL_FUNCTION)
            }
            (_, Some(write)) => self.write(write).map(|words| words.map(u16::to_be_bytes).concat()),
            (_, None) => Err(ILLEGAL_FUNCTION),
        };
        if data.is_err() && forced.is_none() && self.profile.ignores_unknown_reads {
            return None;
        }
        let lost = request.is_some_and(Query::is_write) && std::mem::take(&mut self.quirks.loses_next_write);
        (!lost).then(|| data.map_or_else(|code| vec![function | 0x80, code], |data| [vec![function], data].concat()))
    }

    fn read(&mut self, span: Span) -> Result<Vec<u8>, u8> {
        if span.bytes() > 250 || (!span.table.holds_bits() && span.count() > self.profile.limits.max_registers) {
            return Err(ILLEGAL_VALUE);
        }
        let mut image = Cow::Borrowed(&self.image);
        let points = &self.profile.points;
        let is_read = |(at, _): &mut (usize, Value)| points[*at].span().is_some_and(|own| span.contains(own));
        if let Some((at, value)) = self.quirks.spike.take_if(is_read) {
            points[at].encode(image.to_mut(), &value);
        }
        let words = image.words(span).map_err(|_| ILLEGAL_ADDRESS)?;
        let data: Vec<u8> = match span.table.holds_bits() {
            true => words
                .chunks(8)
                .map(|bits| bits.iter().rev().fold(0, |byte, bit| byte << 1 | u8::from(*bit != 0)))
                .collect(),
            false => words.iter().flat_map(|word| word.to_be_bytes()).collect(),
        };
        Ok([vec![data.len() as u8], data].concat())
    }

    /// Whether the write is part of some key. The key acts at the last of its writes.
    fn takes_as_key(&mut self, write: &Query) -> bool {
        let profile = self.profile.clone();
        let keys = profile.commands.iter().filter_map(|command| match &command.key {
            Key::Press(writes) if writes.contains(write) => Some((&command.id, writes)),
            _ => None,
        });
        self.key_writes.push(write.clone());
        self.key_writes.drain(..self.key_writes.len().saturating_sub(8));
        let pressed = keys
            .clone()
            .filter(|(_, writes)| self.key_writes.ends_with(writes))
            .min_by_key(|(_, writes)| Reverse(writes.len()));
        if let Some((id, _)) = pressed.filter(|_| !self.quirks.disobeys) {
            self.press(id);
        }
        keys.count() > 0
    }

    /// Gives the two words that the reply repeats.
    fn write(&mut self, request: &Query) -> Result<[u16; 2], u8> {
        let profile = self.profile.clone();
        let (table, first, words, echo) = match request {
            Query::WriteCoil { address, value } => (Table::Coil, *address, vec![u16::from(*value != 0)], *value),
            Query::WriteRegister { address, value } if profile.limits.write_single => {
                (Table::Holding, *address, vec![*value], *value)
            }
            Query::WriteRegisters { first, values } if profile.limits.write_multiple => {
                (Table::Holding, *first, values.clone(), values.len() as u16)
            }
            _ => return Err(ILLEGAL_FUNCTION),
        };
        if self.takes_as_key(request) {
            return Ok([first, echo]);
        }
        let span = Span::counted(table, first, words.len()).ok_or(ILLEGAL_VALUE)?;
        let clock = profile
            .commands
            .iter()
            .find_map(|command| if let Key::SetClock(at) = command.key { profile.calendar(at) } else { None });
        let clock = clock.filter(|calendar| calendar.span().contains(span));
        let settable = |point: &crate::profile::Point| {
            point.write.is_some() && point.stored().is_some_and(|stored| stored.field.at.overlaps(span))
        };
        if clock.is_none() && !profile.points.iter().any(settable) {
            return Err(ILLEGAL_ADDRESS);
        }
        let mut after = self.image.clone();
        after.store(span, &words);
        if let Some(calendar) = clock {
            let before = calendar.read(&self.image).unwrap_or(self.now);
            self.clock_offset += before.duration_until(calendar.read(&after).map_err(|_| ILLEGAL_VALUE)?);
        }
        if let Some(engine) = &mut self.engine {
            for (id, counter) in [
                ("run_hours", &mut engine.hours),
                ("start_count", &mut engine.starts),
                ("total_flow", &mut engine.total_flow),
            ] {
                let point = profile
                    .point(id)
                    .map(|at| &profile.points[at])
                    .filter(|point| point.span().is_some_and(|own| own.overlaps(span)));
                *counter = point.and_then(|point| point.decode(&after).ok()?.number()).unwrap_or(*counter);
            }
        }
        self.image = after;
        Ok([first, echo])
    }
}

#[cfg(test)]
impl Controller {
    /// Its answer as a master would give it.
    pub(crate) fn reply(&mut self, request: &Query) -> Result<crate::modbus::Reply, crate::modbus::Fault> {
        use crate::modbus::{Fault, Reply};
        match (self.answer(Some(request), 1).as_deref(), request) {
            (None, _) => Err(Fault::Timeout),
            (Some([0x81, code]), _) => Err(Fault::Exception(*code)),
            (_, Query::Read(span)) if span.table.holds_bits() => Ok(Reply::Words(self.image.words(*span).unwrap())),
            (Some(pdu), Query::Read(_)) => {
                Ok(Reply::Words(pdu[2..].chunks(2).map(|word| u16::from_be_bytes([word[0], word[1]])).collect()))
            }
            (Some(pdu), Query::Identify) => Ok(Reply::Identity(pdu[2..].to_vec())),
            _ => Ok(Reply::Written),
        }
    }
}
