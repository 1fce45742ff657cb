//! A device's readings by the vocabulary's ids, and the one account of what its engine is doing.

use crate::profile::{Profile, Quality, State, Value};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Activity {
    Standing,
    /// Also between two cranks.
    Cranking,
    /// Also idling, warming up and cooling down.
    Running,
}

impl Activity {
    /// `None` if it cannot be told.
    pub(super) fn of(profile: &Profile, state: &State) -> Option<Self> {
        Sample::new(profile, state).activity()
    }
}

#[derive(Clone, Copy)]
pub(super) struct Sample<'a> {
    profile: &'a Profile,
    state: &'a State,
}

impl<'a> Sample<'a> {
    pub(super) fn new(profile: &'a Profile, state: &'a State) -> Self {
        Self { profile, state }
    }

    fn get(self, id: &str) -> Option<&'a Value> {
        self.state.values[self.profile.point(id)?].as_ref().ok()
    }

    /// A number, or why there is none. A model that lacks the point has no such sensor.
    pub(super) fn level(self, id: &str) -> Result<f64, Quality> {
        let at = self.profile.point(id).ok_or(Quality::NoSensor)?;
        self.state.values[at].clone()?.number().ok_or(Quality::Invalid)
    }

    pub(super) fn has_shutdown(self) -> bool {
        self.state.has_shutdown()
    }

    pub(super) fn flag(self, id: &str) -> Option<bool> {
        self.get(id).map(|value| *value == Value::Bool(true))
    }

    pub(super) fn number(self, id: &str) -> Option<f64> {
        self.get(id)?.number()
    }

    pub(super) fn word(self, id: &str) -> Option<&'a str> {
        self.get(id)?.word()
    }

    /// Some shutdown could be active unseen.
    pub(super) fn may_hide_a_shutdown(self) -> bool {
        self.state.may_hide_a_shutdown
    }

    pub(super) fn activity(self) -> Option<Activity> {
        if matches!(self.word("engine_state"), Some("cranking" | "crank_rest")) {
            return Some(Activity::Cranking);
        }
        Some(if self.flag("running")? { Activity::Running } else { Activity::Standing })
    }
}
