//! A lasting number for each id, for outlets whose users bind to numbers.
//!
//! The ids of the built-in profiles are numbered in a list that only grows. Any other id is numbered by its hash.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use super::{Profile, Role};
use crate::base::words::stable_hash;

const LIST: &str = include_str!("../../config/point-numbers.txt");
/// The end of the list in the first release. An owner's id that was listed later was already numbered by its hash.
const FIRST_LIST_ENDS: u16 = 621;
const PER_DEVICE: u32 = 10_000;
const FIRST_SERVICE: u16 = 4000;
pub(crate) const FIRST_READINESS: u16 = 4900;
const FIRST_OWN: u16 = 5000;
/// The most that keeps every instance within BACnet's 22 bits.
pub(crate) const MAX_DEVICE: u16 = 418;

static LISTED: LazyLock<BTreeMap<&str, u16>> = LazyLock::new(|| {
    LIST.lines().filter_map(|line| line.split_once(' ')).filter_map(|(n, id)| Some((id, n.parse().ok()?))).collect()
});

pub(crate) fn listed(id: &str) -> Option<u16> {
    LISTED.get(id).copied()
}

fn number(id: &str, pinned: Option<u16>) -> u16 {
    pinned.or_else(|| listed(id)).unwrap_or_else(|| by_hash(id))
}

fn by_hash(id: &str) -> u16 {
    FIRST_OWN + (stable_hash(id) % u64::from(FIRST_OWN)) as u16
}

/// The gateway's own points follow the list's: first the services, and then those of readiness.
pub(crate) fn of_service(id: &str) -> u16 {
    FIRST_SERVICE + (stable_hash(id) % u64::from(FIRST_READINESS - FIRST_SERVICE)) as u16
}

/// A point's number within the whole gateway.
pub(crate) fn instance(device: u16, id: &str, pinned: Option<u16>) -> u32 {
    u32::from(device) * PER_DEVICE + u32::from(number(id, pinned))
}

impl Profile {
    /// An owner's id keeps its number when a built-in profile comes to use the same.
    pub(super) fn keep_own_numbers(&mut self, is_built_in: impl Fn(&str) -> bool) {
        let points = self.points.iter_mut().map(|point| (&point.id, &mut point.number));
        for (id, number) in points.chain(self.alarms.iter_mut().map(|alarm| (&alarm.id, &mut alarm.number))) {
            if number.is_none() && listed(id) > Some(FIRST_LIST_ENDS) && !is_built_in(id) {
                *number = Some(by_hash(id));
            }
        }
    }

    pub(crate) fn check_numbers(&self) -> Result<(), String> {
        let points = self.shown(Role::Reading).map(|(_, point)| (point.id.as_str(), point.number));
        let mut taken = BTreeMap::new();
        for (id, pinned) in points.chain(self.named_alarms().map(|alarm| (alarm.id.as_str(), alarm.number))) {
            if pinned.is_some_and(|number| !(FIRST_OWN..2 * FIRST_OWN).contains(&number)) {
                return Err(format!("the `number` of {id} must be from 5000 to 9999"));
            }
            if ["online", "severity", "run_overdue_warning"].contains(&id) {
                return Err(format!("the id {id} is the gateway's own on BACnet; choose another"));
            }
            if let Some(other) = taken.insert(number(id, pinned), id) {
                return Err(format!(
                    "{other} and {id} would share a BACnet instance; give the newer one a `number` from 5000 to 9999"
                ));
            }
        }
        Ok(())
    }
}
