//! From raw registers to every value and alarm bit of a model, and back from a value to the registers it rests on.

use super::condition::any;
use super::{Condition, Image, Point, Profile, Quality, Reading, Ref, Severity, Source, Value};
use crate::modbus::Span;

/// Everything that an image says, in the profile's order.
#[derive(Clone, Debug, Default)]
pub(crate) struct State {
    pub(crate) values: Vec<Reading>,
    /// `None` where the bit is not known.
    pub(crate) alarms: Vec<Option<bool>>,
    any_shutdown: Option<bool>,
}

impl State {
    pub(super) fn get(&self, target: Ref) -> Reading {
        let flag = |bit: Option<bool>| bit.map(Value::Bool).ok_or(Quality::NotRead);
        match target {
            Ref::Point(at) => self.values.get(at).cloned().unwrap_or(Err(Quality::NotRead)),
            Ref::Alarm(at) => flag(self.alarms.get(at).copied().flatten()),
            Ref::AnyShutdown => flag(self.any_shutdown),
        }
    }

    fn applies(&self, when: Option<&Condition>) -> Option<bool> {
        when.map_or(Some(true), |when| when.holds(self))
    }

    fn apply_when(&mut self, at: usize, point: &Point) {
        match self.applies(point.when.as_ref()) {
            Some(true) => {}
            Some(false) => self.values[at] = Err(Quality::NotApplicable),
            None => self.values[at] = self.values[at].clone().and(Err(Quality::NotRead)),
        }
    }

    fn derive(&self, point: &Point) -> Reading {
        let test = |condition: &Condition| {
            let unheard = || condition.refs().filter_map(|target| self.get(target).err()).find(|why| why.is_unheard());
            condition.holds(self).ok_or_else(|| unheard().unwrap_or(Quality::NotRead))
        };
        match &point.source {
            Source::Test(condition) => test(condition).map(Value::Bool),
            Source::Cases(cases, otherwise) => {
                for (word, condition) in cases {
                    if test(condition)? {
                        return Ok(Value::Word(word.clone()));
                    }
                }
                otherwise.clone().map(Value::Word).ok_or(Quality::NoData)
            }
            Source::Sum(terms) => {
                let term = |at: &usize| self.get(Ref::Point(*at))?.number().ok_or(Quality::Invalid);
                Value::rounded(terms.iter().map(term).sum::<Result<f64, _>>()?, point.decimals)
            }
            Source::Stored(_) | Source::Date(_) => Err(Quality::NotRead),
        }
    }
}

impl Source {
    pub(crate) fn is_derived(&self) -> bool {
        !matches!(self, Self::Stored(_) | Self::Date(_))
    }

    /// What a derived value is made from.
    pub(crate) fn refs(&self) -> Vec<Ref> {
        match self {
            Self::Test(condition) => condition.refs().collect(),
            Self::Cases(cases, _) => cases.iter().flat_map(|(_, condition)| condition.refs()).collect(),
            Self::Sum(terms) => terms.iter().copied().map(Ref::Point).collect(),
            Self::Stored(_) | Self::Date(_) => Vec::new(),
        }
    }
}

impl Profile {
    /// Stored points come first, then alarms, then derived points in the profile's order.
    pub(crate) fn evaluate(&self, image: &Image) -> State {
        let values = self.points.iter().map(|point| point.decode(image)).collect();
        let mut state = State { values, ..State::default() };
        let points = |derived| self.points.iter().enumerate().filter(move |(_, p)| p.source.is_derived() == derived);
        for (at, point) in points(false) {
            state.apply_when(at, point);
        }
        for (at, point) in points(false) {
            let other = point.fallback.filter(|_| state.values[at] == Err(Quality::NotApplicable));
            if let Some(number) = other.and_then(|other| state.values[other].as_ref().ok()?.number()) {
                state.values[at] = Value::rounded(number, point.decimals);
            }
        }
        let bit = |alarm: &super::Alarm| match state.applies(alarm.when.as_ref())? {
            true => Some(image.word(alarm.at.table, alarm.at.first).ok()? >> alarm.bit & 1 == 1),
            false => Some(false),
        };
        state.alarms = self.alarms.iter().map(bit).collect();
        state.any_shutdown = any(self.shutdowns().map(|at| state.alarms[at]));
        for (at, point) in points(true) {
            state.values[at] = state.derive(point);
            state.apply_when(at, point);
        }
        state
    }

    fn shutdowns(&self) -> impl Iterator<Item = usize> {
        (0..self.alarms.len()).filter(|at| self.alarms[*at].enabled && self.alarms[*at].severity == Severity::Shutdown)
    }

    /// `roots` and everything that they rest on, through conditions and derivations.
    pub(super) fn closure(&self, roots: impl IntoIterator<Item = Ref>) -> Vec<Ref> {
        let mut seen = vec![false; self.points.len() + self.alarms.len() + 1];
        let (mut open, mut found): (Vec<Ref>, _) = (roots.into_iter().collect(), Vec::new());
        while let Some(target) = open.pop() {
            let slot = match target {
                Ref::AnyShutdown => 0,
                Ref::Point(at) => 1 + at,
                Ref::Alarm(at) => 1 + self.points.len() + at,
            };
            if std::mem::replace(&mut seen[slot], true) {
                continue;
            }
            match target {
                Ref::AnyShutdown => open.extend(self.shutdowns().map(Ref::Alarm)),
                Ref::Point(at) => open
                    .extend(self.points[at].source.refs().into_iter().chain(self.points[at].fallback.map(Ref::Point))),
                Ref::Alarm(_) => {}
            }
            open.extend(self.when_of(target).into_iter().flat_map(Condition::refs));
            found.push(target);
        }
        found
    }

    pub(super) fn when_of(&self, target: Ref) -> Option<&Condition> {
        match target {
            Ref::Point(at) => self.points[at].when.as_ref(),
            Ref::Alarm(at) => self.alarms[at].when.as_ref(),
            Ref::AnyShutdown => None,
        }
    }

    pub(super) fn span_of(&self, target: Ref) -> Option<Span> {
        match target {
            Ref::Point(at) => self.points[at].span(),
            Ref::Alarm(at) => Some(self.alarms[at].at),
            Ref::AnyShutdown => None,
        }
    }

    /// The registers that must be read to know `roots`.
    pub(crate) fn spans_behind(&self, roots: impl IntoIterator<Item = Ref>) -> Vec<Span> {
        let mut spans: Vec<Span> = self.closure(roots).into_iter().filter_map(|target| self.span_of(target)).collect();
        spans.sort();
        spans.dedup();
        spans
    }

    /// Every address that means something, whether or not its point is turned on.
    pub(crate) fn documented(&self) -> impl Iterator<Item = Span> {
        self.points.iter().filter_map(Point::span).chain(self.alarms.iter().map(|alarm| alarm.at))
    }
}
