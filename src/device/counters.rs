//! Holds back a counter's drop until it lasts: one false 0 would double a consumer's energy statistics.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::modbus::Span;
use crate::profile::{Profile, Quality, State, Value};
use crate::time::{Mono, secs};

const LASTING_READS: u8 = 3;
const LASTING_TIME: Duration = secs(5);

#[derive(Debug, Default)]
struct Counter {
    accepted: f64,
    /// When it first read lower, and how often it has since.
    lower: Option<(Mono, u8)>,
}

#[derive(Debug, Default)]
pub(super) struct Counters(BTreeMap<usize, Counter>);

impl Counters {
    /// Screens `state`, of which `fresh` was just read. Gives the registers that should be read again soon.
    pub(super) fn screen(&mut self, profile: &Profile, state: &mut State, fresh: Option<Span>, now: Mono) -> Vec<Span> {
        let mut doubtful = Vec::new();
        for (at, point) in profile.points.iter().enumerate().filter(|(_, point)| point.counter) {
            let Ok(Value::Number(number)) = state.values[at] else { continue };
            let counter = self.0.entry(at).or_insert(Counter { accepted: number, lower: None });
            if number < counter.accepted {
                let (since, reads) = counter.lower.get_or_insert((now, 0));
                *reads = reads.saturating_add(
                    fresh.is_some_and(|fresh| point.span().is_none_or(|own| fresh.contains(own))).into(),
                );
                if *reads < LASTING_READS || now < *since + LASTING_TIME {
                    state.values[at] = Err(Quality::HeldBack);
                    doubtful.extend(point.span());
                    continue;
                }
            }
            *counter = Counter { accepted: number, lower: None };
        }
        doubtful
    }
}
