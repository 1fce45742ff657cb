//! The checks that compare a profile's entries with each other and with its limits.

use std::collections::BTreeMap;

use super::build::Origins;
use super::{Limits, Profile, Role, Source};
use crate::base::document::{Origin, Problems};
use crate::modbus::{Span, Table};

impl Limits {
    pub(super) fn check_write(&self, span: Span) -> Result<(), String> {
        let inside = |[first, last]: &[u16; 2]| *first <= span.first && span.last <= *last;
        match span.table {
            Table::Coil => Ok(()),
            Table::Holding if self.writable.is_empty() || self.writable.iter().any(inside) => Ok(()),
            Table::Holding => {
                let ranges: Vec<String> = self.writable.iter().map(|[first, last]| format!("{first}-{last}")).collect();
                Err(format!("this model takes writes only at {}, not at {span}", ranges.join(" and ")))
            }
            _ => Err(format!("{span} cannot be written")),
        }
    }

    fn check_read(&self, span: Span) -> Result<(), String> {
        match self.last.get(&span.table) {
            _ if span.count() > self.max_registers => Err(format!("bad range: {span} is more than one read can hold")),
            Some(last) if span.last > *last => {
                Err(format!("bad range: {span} is past the model's last address, {last}"))
            }
            None if !self.last.is_empty() => {
                Err(format!("this model has no {} table to read; see `last` in [line]", span.table))
            }
            _ => Ok(()),
        }
    }
}

/// Some bits of one address, and who uses them.
struct Claim<'a> {
    id: &'a str,
    origin: &'a Origin,
    mask: u16,
    is_setting: bool,
    conditional: bool,
}

pub(super) fn compare(profile: &Profile, origins: &Origins, problems: &mut Problems) {
    let mut ids: BTreeMap<&str, &Origin> = BTreeMap::new();
    let points = profile.points.iter().map(|point| (point.id.as_str(), point.span())).zip(&origins.points);
    let alarms = profile.alarms.iter().map(|alarm| (alarm.id.as_str(), alarm.span())).zip(&origins.alarms);
    for ((id, span), origin) in points.chain(alarms) {
        if let Some(first) = ids.insert(id, origin) {
            problems.add(origin.problem(format!("the id `{id}` is already used at {first}; choose another")));
        }
        if let Some(Err(why)) = span.map(|span| profile.limits.check_read(span)) {
            problems.add(origin.problem(format!("{id}: {why}")));
        }
    }

    let mut claims: BTreeMap<(Table, u16), Vec<Claim<'_>>> = BTreeMap::new();
    for (point, origin) in profile.points.iter().zip(&origins.points).filter(|(point, _)| point.enabled) {
        let fields: Vec<(Span, u16)> = match &point.source {
            Source::Stored(stored) => stored
                .parts
                .iter()
                .map(|(at, _)| (*at, u16::MAX))
                .chain([(stored.field.at, stored.field.mask())])
                .collect(),
            // The weekday is no part of the date's text, so a point of its own may show it.
            Source::Date(calendar) => {
                let shown = calendar.fields.iter().filter(|(part, _)| *part != super::clock::Part::Weekday);
                shown.map(|(_, field)| (field.at, field.mask())).collect()
            }
            _ => continue,
        };
        for (span, mask) in fields {
            if let Some(Err(why)) = point.write.as_ref().map(|_| profile.limits.check_write(span)) {
                problems.add(origin.problem(format!("{}: {why}", point.id)));
            }
            for address in span.addresses() {
                let claim = Claim {
                    id: &point.id,
                    origin,
                    mask,
                    is_setting: point.role == Role::Setting,
                    conditional: point.when.is_some(),
                };
                claims.entry((span.table, address)).or_default().push(claim);
            }
        }
    }
    for (alarm, origin) in profile.alarms.iter().zip(&origins.alarms).filter(|(alarm, _)| alarm.enabled) {
        let Some(stored) = alarm.stored() else { continue };
        let claim =
            Claim { id: &alarm.id, origin, mask: stored.mask(), is_setting: false, conditional: alarm.when.is_some() };
        claims.entry((stored.at.table, stored.at.first)).or_default().push(claim);
    }
    for ((table, address), claims) in &claims {
        for (at, claim) in claims.iter().enumerate() {
            // A setting may be the writable side of a reading, and two conditions may share one register.
            let clashes = |other: &&Claim<'_>| {
                other.mask & claim.mask != 0
                    && other.is_setting == claim.is_setting
                    && !(other.conditional && claim.conditional)
            };
            if let Some(other) = claims[..at].iter().find(clashes) {
                let why = format!(
                    "{} overlaps {} ({}) at {table} {address}; move one, or turn one off",
                    claim.id, other.id, other.origin
                );
                problems.add(claim.origin.problem(why));
            }
        }
    }
}
