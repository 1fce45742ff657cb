//! The readiness as it is published, with two words for readers that skip a `null` and cannot search a list.
//!
//! An exporter that skips `"ready": null` would go on showing the last `true`.

use serde::Serialize;

use crate::config::Reason;
use crate::device::Readiness;

pub(super) fn payload(readiness: &Readiness) -> Vec<u8> {
    #[derive(Serialize)]
    struct Payload<'a> {
        #[serde(flatten)]
        readiness: &'a Readiness,
        verdict: &'static str,
        test_overdue: &'static str,
    }
    let verdict = match readiness.ready {
        Some(true) => "ready",
        Some(false) => "not_ready",
        None => "unknown",
    };
    let test_overdue = match readiness.has(Reason::TestOverdue) {
        Some(true) => "yes",
        Some(false) => "no",
        None => "unknown",
    };
    super::json(&Payload { readiness, verdict, test_overdue })
}
