//! Tests of the format and of the built-in profiles as a whole. Their registers are held to the manuals elsewhere.

use std::collections::BTreeMap;
use std::path::Path;

use proptest::prelude::*;

use super::*;
use crate::modbus::Span;

/// The same cases on every run.
pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(485),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// The profile of one of the demo's devices.
pub(crate) fn name_of(device: &str) -> &'static str {
    crate::sim::fleet::SITE.iter().find(|each| each.1 == device).unwrap().3
}

pub(crate) fn built_ins() -> Vec<Profile> {
    built_in_names().map(|name| Profile::named(name, &|_| unreachable!()).unwrap()).collect()
}

/// Holds a file that is made from the code to what the code makes now. `UPDATE=1 cargo test` rewrites it.
pub(crate) fn assert_current(file: &str, made: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
    if std::env::var_os("UPDATE").is_some() && std::env::var_os("CI").is_none() {
        std::fs::write(&path, made).unwrap();
    }
    assert!(
        std::fs::read_to_string(&path).is_ok_and(|text| text == made),
        "{file} is out of date; run UPDATE=1 cargo test, and read the diff"
    );
}

fn own(text: &str) -> Result<Profile, String> {
    Profile::named("own.toml", &|_| Ok(text.into())).map_err(|problems| problems.to_string())
}

fn read(point: &str, words: &[u16]) -> Reading {
    let profile = own(&format!("[points]\nx = {{ holding = 0, {point} }}\n[choices.c]\n1 = 'one'")).unwrap();
    let mut image = Image::default();
    image.store(Span::counted(Table::Holding, 0, words.len()).unwrap(), words);
    profile.evaluate(&image).values[0].clone()
}

#[test]
fn every_encoding_decodes() {
    for (point, words, shown) in [
        ("scale = 0.1", &[2301][..], "230.1"),
        ("scale = '0.05', offset = -40", &[801], "0.05"),
        ("type = 'i16'", &[65535], "-1"),
        ("type = 'sign_magnitude'", &[0x8000], "0"),
        ("bits = [4, 7]", &[0x1234], "3"),
        ("type = 'i32', word_order = 'low_first'", &[0xFFFE, 0xFFFF], "-2"),
        ("type = 'f32'", &[0x4366, 0x199A], "230.1"),
        ("type = 'f32'", &[0x7FC0, 0], "no_data"),
        ("type = 'f32'", &[0xFF80, 0], "no_data"),
        ("from_unit = 'W', unit = 'kW'", &[1234], "1.234"),
        ("choices = 'c'", &[17], "unknown_17"),
        ("lookup = [60, 50]", &[2], "unknown_2"),
        ("add = [{ at = 1, per = 60 }]", &[7, 30], "7.5"),
        ("date = { year = { at = 0 }, month = { at = 1 }, day = { at = 2 } }", &[2026, 2, 30], "invalid"),
    ] {
        assert_eq!(read(point, words).map_or_else(|why| why.to_string(), |value| value.to_string()), shown, "{point}");
    }
}

#[test]
fn a_setting_takes_only_its_range_and_steps() {
    let text = "[settings]\na = { holding = 0, scale = 0.1, min = 1, max = 9, off = 0 }\nb = { holding = 1, from_unit = 'psi', unit = 'kPa', min = 10, max = 50 }";
    let profile = own(text).unwrap();
    let write = |at: usize, text: &str| {
        profile.writes_for(at, &profile.points[at].check(&profile.points[at].parse(text)?)?, &Image::default())
    };
    for (at, text, value) in [(0, "4.1", 41), (0, "0", 0), (0, "9", 90), (1, "172", 25), (1, "344.7", 50)] {
        assert_eq!(write(at, text), Ok(vec![Query::WriteRegister { address: at as u16, value }]));
    }
    for (at, text, why) in [
        (0, "4.15", "4.1 and 4.2"),
        (0, "0.5", "range"),
        (0, "9.1", "range"),
        (0, "1e300", "range"),
        (0, "NaN", "number"),
        (0, "4,1", "number"),
        (1, "175", "172.4 and 179.3"),
    ] {
        assert!(write(at, text).unwrap_err().contains(why), "{text}");
    }
}

#[test]
fn a_bad_profile_is_refused_with_its_line() {
    for (line, why) in [
        ("[points]\nb = { holding = 0, bit = 2 }", "b overlaps a"),
        ("[points]\nb = { holding = 1, scael = 2 }", "nearest is `scale`"),
        ("[points]\nb = { holding = 70000 }", "0 to 65535"),
        ("[points]\nb = { holding = 65535, type = 'u32' }", "past address"),
        ("[points]\nb = { holding = 1, bits = [9, 2] }", "lowest first"),
        ("[points]\nb = { holding = 1, scale = 0 }", "other than 0"),
        ("[points]\nb = { holding = 1, scale = '0,1' }", "point for decimals"),
        ("[points]\nb = { holding = 1, when = 'aa > 1' }", "nearest is `a`"),
        ("[points]\nb = { test = 'b' }", "earlier derived"),
        ("[points]\n'b c' = { holding = 1 }", "`label`"),
        ("[settings]\nb = { holding = 1, min = 5, max = 1 }", "above `max`"),
        ("[settings]\nb = { holding = 1, min = 0, max = 70000 }", "does not fit"),
        ("[settings]\nb = { holding = 1 }", "needs `min` and `max`"),
        ("[settings]\nb = { input = 1, min = 0, max = 1 }", "can be written"),
        ("[alarms]\nb = { holding = 1, bit = 0 }", "severity"),
        ("[commands]\nb = { holding = 1 }", "a command is"),
        ("[line]\nbaud = 1234", "not one of"),
    ] {
        let (head, entry) = line.split_once('\n').unwrap();
        let text = if head == "[points]" {
            format!("[points]\na = {{ holding = 0 }}\n\n{entry}")
        } else {
            format!("[points]\na = {{ holding = 0 }}\n{line}")
        };
        let error = own(&text).unwrap_err();
        assert!(error.starts_with("own.toml:4: ") && error.contains(why), "{line}: {error}");
    }
    assert!(own("format = 2").unwrap_err().contains("upgrade"));
    assert!(own("").unwrap_err().contains("reads nothing"));
}

#[test]
fn cycles_and_deep_nesting_are_refused() {
    assert!(own("extends = './own.toml'").unwrap_err().contains("cycle"));
    let endless = Profile::named("a.toml", &|path| Ok(format!("include = 'a{}'", path.display()).into()));
    assert!(endless.unwrap_err().to_string().contains("8 deep"));
    assert!(
        own("[templates]\nt = { like = 't' }\n[points]\na = { holding = 0, like = 't' }")
            .unwrap_err()
            .contains("cycle")
    );
}

#[test]
fn a_profile_extends_a_built_in_one_and_keeps_its_limits() {
    let base = format!("extends = '{}'\n", name_of("pump"));
    let profile =
        own(&format!("{base}[points]\ninput_1.label = 'Door'\nstart.enabled = false\nextra = {{ holding = 144 }}"))
            .unwrap();
    assert_eq!(
        profile.points[profile.point("input_1").unwrap()].label.get(crate::base::words::Language::Chinese),
        "Door"
    );
    assert!(profile.point("extra").is_some() && profile.commands.iter().all(|command| command.id != "start"));
    assert!(
        own(&format!("{base}[settings]\nx = {{ holding = 144, min = 0, max = 1 }}"))
            .unwrap_err()
            .contains("only at 199-210 and 225-231")
    );
    assert!(own(&format!("{base}[points]\nx = {{ holding = 306 }}")).unwrap_err().contains("last address"));
    assert!(own(&format!("{base}[points]\ninptu_1.label = 'Door'")).unwrap_err().contains("nearest is `input_1`"));
}

#[test]
fn one_id_has_one_unit_on_all_models() {
    let (profiles, mut kinds) = (built_ins(), BTreeMap::new());
    assert_eq!(profiles.len(), 10);
    for (profile, point) in profiles.iter().flat_map(|profile| profile.points.iter().map(move |point| (profile, point)))
    {
        assert_eq!(
            *kinds.entry(&point.id).or_insert((&point.unit, point.shape())),
            (&point.unit, point.shape()),
            "{} of {}",
            point.id,
            profile.name
        );
        assert!(!matches!(point.unit.as_deref(), Some("psi" | "W" | "min" | "MPa")));
    }
    for (id, unit) in [
        ("engine_speed", "rpm"),
        ("oil_pressure", "kPa"),
        ("coolant_temperature", "°C"),
        ("run_hours", "h"),
        ("energy", "kWh"),
        ("reactive_power", "kvar"),
    ] {
        assert_eq!(kinds[&id.to_owned()].0.as_deref(), Some(unit));
    }
}

#[test]
fn every_built_in_entry_has_both_labels_and_every_model_its_running_and_mode() {
    for profile in built_ins() {
        let points = profile
            .points
            .iter()
            .filter(|point| point.enabled)
            .flat_map(|point| point.choices.iter().map(|choice| &choice.label).chain([&point.label]));
        let mut labels = points
            .chain(profile.alarms.iter().map(|alarm| &alarm.label))
            .chain(profile.commands.iter().map(|command| &command.label));
        assert!(labels.all(|label| !label.zh.is_empty() && label.en.is_ascii()), "{}", profile.name);
        assert!(profile.point("running").and(profile.point("mode")).is_some());
    }
}

#[test]
fn plans_cover_everything_within_each_models_limits() {
    for profile in built_ins() {
        let plan = profile.plan();
        assert!(profile.documented().all(|span| plan.iter().any(|block| block.own.contains(span))), "{}", profile.name);
        for Block { span, .. } in &plan {
            assert!(
                span.last <= profile.limits.last[&span.table]
                    && (span.table.holds_bits() || span.count() <= profile.limits.max_registers)
            );
            assert_eq!(
                plan.iter()
                    .filter(|other| (other.span.table, other.span.bytes()) == (span.table, span.bytes()))
                    .count(),
                1
            );
        }
    }
}

#[test]
fn the_reference_pages_are_current() {
    built_ins()
        .iter()
        .for_each(|profile| assert_current(&format!("docs/models/{}.md", profile.name), &reference::page(profile)));
}

#[test]
fn no_rust_outside_the_simulator_names_a_model() {
    let names: Vec<String> = built_ins()
        .into_iter()
        .flat_map(|profile| [profile.model.maker, profile.model.name])
        .map(|name| name.to_lowercase())
        .collect();
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (mut open, mut read) = (vec![root.join("src"), root.join("tests"), root.join("build.rs")], 0);
    while let Some(path) = open.pop() {
        if path.is_dir() && !path.ends_with("src/sim") {
            open.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|end| end == "rs") {
            let text = std::fs::read_to_string(&path).unwrap().to_lowercase();
            assert_eq!(names.iter().find(|name| text.contains(*name)), None, "{}", path.display());
            read += 1;
        }
    }
    assert!(read > 50);
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_damaged_profile_is_refused_or_usable(cuts in prop::collection::vec((0..1350_usize, 0..4_usize, "[-0-9a-z.,=\\[\\]{} ]{0,3}"), 1..3)) {
        let mut bytes = include_bytes!("../../config/example-profile.toml").to_vec();
        for (at, length, text) in cuts {
            bytes.splice(at..at + length, text.bytes());
        }
        fuzz(&bytes);
    }
}
