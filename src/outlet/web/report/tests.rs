use std::path::Path;

use super::calendar::Mark;
use super::logbook::Logbook;
use super::{Scope, write};
use crate::base::time::{DAY, Stamp, secs};
use crate::base::words::{Language, Units};
use crate::config::Config;
use crate::journal::{Writer, history};
use crate::sim::site::Site;

const KEYS: &str = "label = '<script>Hall & Co'\nrated_power = 160\nservice.oil.hours = 500
routine_test = { standard = 'nfpa110', every = '7d' }";

fn config(folder: &Path) -> Config {
    let text = format!(
        "{}[devices.d1]\nbus = 'b'\nprofile = '{}'\naddress = 1\n{KEYS}",
        crate::config::tests::HEAD,
        crate::profile::tests::name_of("generator")
    );
    Config { state_dir: folder.into(), ..crate::config::tests::parse(text).unwrap() }
}

fn weekly_test(site: &mut Site, week: u32) {
    site.tell(if week == 20 { "set 1 active_power 30" } else { "set 1 active_power 90" });
    site.tell("press 1 start");
    site.run(9.0);
    site.skim(if week == 10 { 100.0 } else { 930.0 }, 40.0);
    match week {
        30 => site.restart(),
        40 => site.clock_step = 3_600_000,
        _ => {}
    }
    site.run(if week == 30 { 8.0 } else { 0.0 });
    site.skim(930.0, 40.0);
    site.tell("press 1 auto");
    site.run(9.0);
}

#[test]
fn a_year_of_weekly_tests_is_judged_and_reported() {
    let folder = tempfile::tempdir().unwrap();
    let mut site = Site::new("generator", 1, KEYS);
    // Its runs are far from local midnight, wherever this is run.
    let noon = jiff::civil::datetime(2026, 3, 2, 12, 0, 0, 0).to_zoned_datetime(jiff::tz::TimeZone::system()).unwrap();
    let offset = noon.timestamp().as_millisecond() - site.now().wall.0;
    site.pass(secs((offset + 86_400_000) as u64 / 1000));
    site.journal = Some(Writer::open(folder.path().into(), 100, site.now().wall).0);
    site.run(8.0);
    let began = site.mono;
    let mut overdue = Vec::new();
    for week in 0..52 {
        let dates = site.readiness()["test_due"].clone();
        if week != 5 {
            weekly_test(&mut site, week);
        }
        assert_eq!(site.readiness()["test_due"] == dates, [5, 10, 20, 30].contains(&week), "{week}");
        if week == 25 {
            site.ask("service=oil");
        }
        site.skim((began + DAY * 7 * (week + 1) - site.mono).as_secs_f64(), 1e6);
        overdue.extend((site.readiness()["ready"] == false).then_some(week));
    }
    assert_eq!(overdue, [5, 10, 20, 30]);
    assert!(site.writes().is_empty());
    let now = site.now().wall;
    site.journal.as_mut().unwrap().commit(false, now);

    let config = config(folder.path());
    let past = history::past(folder.path(), "d1", [Stamp(0), now], 100).unwrap();
    let book = Logbook::new(&config.buses[0].devices[0], past, (&Scope::default(), 100), now);
    let unpassed = book
        .runs
        .iter()
        .filter(|run| Mark::of(run) != Mark::Passed)
        .map(|run| (Mark::of(run), run.test.clone().unwrap().reasons.join("; ")));
    let expected = [
        (Mark::Failed, "it ran for 17 of 30 minutes; 30% of rated power for 17 of 30 minutes"),
        (Mark::Failed, "30% of rated power for 0 of 30 minutes"),
        (Mark::NotJudged, "the gateway missed part of the run"),
    ];
    assert_eq!(unpassed.collect::<Vec<_>>(), expected.map(|(mark, why)| (mark, why.to_owned())));
    assert_eq!((book.runs.len(), book.missed.len(), book.services.len()), (51, 4, 1));
    assert_eq!(book.defects.iter().filter(|defect| defect.name == "test_overdue" && defect.ended.is_some()).count(), 4);
    for run in &book.runs {
        assert!((run.ended.seconds_since(run.started) - run.duration).abs() < 60.0, "{run:?}");
        assert!((24..=64).contains(&run.trace.series["coolant_temperature"].len()));
    }

    let html = write(&config, &Scope::default(), now).unwrap();
    assert!(!html.contains("<script") && !html.contains("<b>15W") && !html.contains("http"));
    for text in [
        "&lt;script&gt;Hall &amp; Co",
        "&lt;b&gt;15W-40",
        "not a certificate",
        "Passed <b>48</b>",
        "Missed <b>4</b>",
        "84 °C",
    ] {
        assert!(html.contains(text), "{text}");
    }
    let other = Config { language: Language::Chinese, units: Units::Us, ..config };
    let html = write(&other, &Scope { since: Some(now.before(DAY * 30)), ..Scope::default() }, now).unwrap();
    for text in [">合格 <b>4</b>", "漏做 <b>0</b>", "183.2 °F", " psi"] {
        assert!(html.contains(text), "{text}");
    }
    assert!(!html.contains("kPa"));
}

#[test]
fn gaps_in_the_watch_are_shown_with_their_cause() {
    let folder = tempfile::tempdir().unwrap();
    let mut site = Site::new("generator", 1, KEYS);
    site.journal = Some(Writer::open(folder.path().into(), 100, site.now().wall).0);
    site.run(8.0);
    site.tell("silence 1 on");
    site.run(10.0);
    site.pass(DAY);
    site.tell("silence 1 off");
    site.run(20.0);
    site.skim(3000.0, 100.0);
    site.pass(DAY * 2);
    site.restart();
    site.run(8.0);
    let now = site.now().wall.after(DAY);
    site.journal.as_mut().unwrap().commit(false, now);
    let html = write(&config(folder.path()), &Scope::default(), now).unwrap();
    for row in [
        "24 h 0 min</td><td>The controller did not answer",
        "2 d 0 h</td><td>The gateway was not reading it",
        "It has not been read since",
    ] {
        assert!(html.contains(row), "{row}");
    }
}
