//! Holds a run to its device's routine test.

use std::time::Duration;

use super::TestResult;
use super::log::{Log, Stretch};
use crate::base::words::Language;
use crate::config::RoutineTest;

/// What one demand of the test comes to.
enum Finding {
    Met,
    Failed(String),
    /// The gateway did not see enough to tell.
    Unseen,
}

/// One fault fails it, whatever else was missed. `interval` is the time between readings.
pub(super) fn judge(test: &RoutineTest, log: &Log, interval: Duration, language: Language) -> TestResult {
    let judge = Judge { test, log, interval, language };
    let findings = match log.record.outcome.as_deref() {
        Some("failed_start" | "aborted") => vec![judge.failed("the engine did not start", "发动机未能起动")],
        _ => vec![judge.ending(), judge.start(), judge.length(), judge.load(), judge.transfer()],
    };
    let is_seen = !findings.iter().any(|finding| matches!(finding, Finding::Unseen));
    let reasons: Vec<String> = findings
        .into_iter()
        .filter_map(|finding| if let Finding::Failed(why) = finding { Some(why) } else { None })
        .collect();
    if reasons.is_empty() && !is_seen {
        let why = language.pick("the gateway missed part of the run", "网关未能记录完整的运行过程");
        return TestResult { passed: None, reasons: vec![why.into()] };
    }
    TestResult { passed: Some(reasons.is_empty()), reasons }
}

struct Judge<'a> {
    test: &'a RoutineTest,
    log: &'a Log,
    interval: Duration,
    language: Language,
}

impl Judge<'_> {
    fn failed(&self, en: impl Into<String>, zh: impl Into<String>) -> Finding {
        Finding::Failed(self.language.pick(en.into(), zh.into()))
    }

    fn ending(&self) -> Finding {
        match self.log.record.outcome.as_deref() {
            Some("shutdown") => self.failed("it ended in a shutdown", "因停机报警而停止"),
            Some(_) => Finding::Met,
            None => Finding::Unseen,
        }
    }

    fn start(&self) -> Finding {
        match self.log.record.mode.as_deref().filter(|_| self.log.saw_start) {
            _ if !self.test.automatic => Finding::Met,
            Some("auto") => Finding::Met,
            Some(_) => self.failed("it was not started automatically", "不是自动起动"),
            None => Finding::Unseen,
        }
    }

    fn length(&self) -> Finding {
        self.lasted(&self.log.running, |[en, zh]| self.failed(format!("it ran for {en}"), format!("运行了{zh}")))
    }

    fn load(&self) -> Finding {
        let Some(load) = self.test.min_load else { return Finding::Met };
        self.lasted(&self.log.loaded, |[en, zh]| {
            self.failed(format!("{load}% of rated power for {en}"), format!("在额定功率的 {load}% 以上运行了{zh}"))
        })
    }

    fn transfer(&self) -> Finding {
        match &self.log.transferred {
            _ if !self.test.transfer => Finding::Met,
            Stretch { longest: Some(longest), .. } if *longest > 0.0 => Finding::Met,
            Stretch { longest: None, .. } | Stretch { has_gap: true, .. } => Finding::Unseen,
            _ => self.failed("the generator did not take the load", "发电机未带载"),
        }
    }

    /// A test that a panel times exactly must not fail for the moment at which it was read, so one reading is forgiven.
    fn lasted(&self, stretch: &Stretch, too_short: impl FnOnce([String; 2]) -> Finding) -> Finding {
        let wanted = self.test.duration.as_secs_f64();
        let forgiven = (self.interval.as_secs_f64() + 1.0).min(wanted / 50.0);
        match stretch.longest {
            Some(longest) if longest > 0.0 && longest + forgiven >= wanted => Finding::Met,
            Some(longest) if !stretch.has_gap => too_short(part_of(longest, wanted)),
            _ => Finding::Unseen,
        }
    }
}

/// In each language, as in "12 of 30 minutes".
fn part_of(seconds: f64, wanted: f64) -> [String; 2] {
    let (per, en, zh) =
        if wanted >= 120.0 && wanted % 60.0 == 0.0 { (60.0, "minutes", "分钟") } else { (1.0, "seconds", "秒") };
    let part = (seconds / per).floor();
    let whole = wanted / per;
    [format!("{part} of {whole} {en}"), format!(" {part} {zh}，要求 {whole} {zh}")]
}
