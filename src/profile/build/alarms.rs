//! Builds the named alarms, and one more for each bit of an alarm word that has no name.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Line, Names, Origins, unplaced};
use crate::base::document::{Node, Problems};
use crate::base::time::{DAY, duration_within};
use crate::base::words::Label;
use crate::modbus::{Span, Table};
use crate::profile::entry::{Flaw, flaw};
use crate::profile::{Alarm, AlarmBits, Common, Point, Severity, Show, Signal};

const ALARM_KEYS: &str = "bit severity common when stale_when no_data number test delay clear_delay";
const WORD_KEYS: &str = "to severity when stale_when no_data delay clear_delay";
const MAX_DELAY: Duration = DAY;
const MAX_ALARMS: usize = 4096;

/// Whether `id` has the form that unnamed bits get.
pub(in crate::profile) fn is_unnamed_id(id: &str) -> bool {
    let numbered =
        |prefix| id.strip_prefix(prefix).is_some_and(|rest: &str| rest.starts_with(|c: char| c.is_ascii_digit()));
    ["register_", "input_register_", "coil_", "discrete_"].into_iter().any(numbered) && severity_in(id).is_some()
}

fn severity_in(id: &str) -> Option<Severity> {
    id.rsplit('_').next()?.parse().ok().filter(|severity| *severity != Severity::None)
}

/// The controller's alarms, and the lines of those with a `test`, which must wait for the derived points.
pub(super) fn stored<'a>(
    root: &'a Node,
    names: &Names<'_>,
    origins: &mut Origins,
) -> Result<(Vec<Alarm>, Vec<Line<'a>>), Problems> {
    let mut later = Vec::new();
    let mut problems = Problems::default();
    let mut alarms = Vec::new();
    let mut overrides = Vec::new();
    for (id, node) in root.section("alarms") {
        if problems.is_full() {
            break;
        }
        let Some(line) = problems.keep(Line::read(root, "alarms", id, node, &[ALARM_KEYS])) else { continue };
        let alarm = match line.entry.place() {
            _ if line.entry.test.is_some() => {
                later.push(line);
                continue;
            }
            Ok(None) if is_unnamed_id(id) => {
                overrides.push(line);
                continue;
            }
            Ok(None) => Err(unplaced(root, "alarms", id)),
            Ok(Some(place)) => bits_of(&line, place).and_then(|bits| named(&line, Signal::Stored(bits), names)),
            Err(flaw) => Err(flaw),
        };
        alarms.extend(problems.keep(line.blame(alarm)));
        origins.alarms.push(line.node.origin);
    }
    problems.stop()?;

    let mut taken: BTreeSet<(Span, u8)> = BTreeSet::new();
    for AlarmBits { at, bits: [low, high], .. } in alarms.iter().filter_map(Alarm::stored) {
        taken.extend((*low..=*high).map(|bit| (*at, bit)));
    }
    for stored in names.points.iter().filter_map(Point::stored) {
        let bits = (0..16).filter(|bit| stored.field.mask() >> bit & 1 == 1);
        taken.extend(
            bits.flat_map(|bit| stored.field.at.addresses().map(move |at| (Span::one(stored.field.at.table, at), bit))),
        );
    }
    for (id, node) in root.section("alarm_words") {
        let line = Line::read(root, "alarm_words", id, node, &[WORD_KEYS])?;
        line.blame(unnamed(&line, names, &mut taken, &mut alarms))?;
        origins.alarms.resize(alarms.len(), line.node.origin);
    }
    for line in overrides {
        let alarm = alarms
            .iter_mut()
            .find(|alarm| alarm.id == line.id)
            .ok_or(("", "no alarm word has this unnamed bit".into()));
        line.blame(alarm.and_then(|alarm| amend(alarm, &line, names)))?;
    }
    Ok((alarms, later))
}

pub(super) fn tested(lines: &[Line<'_>], names: &Names<'_>, origins: &mut Origins) -> Result<Vec<Alarm>, Problems> {
    let alarm = |line: &Line<'_>| {
        let entry = &line.entry;
        if entry.place()?.is_some() || entry.bit.is_some() || entry.common.is_some() {
            return flaw("test", "an alarm with a `test` has no address, `bit` or `common`; give it an id of its own");
        }
        let test = names.required("test", entry.test.as_deref().unwrap_or_default())?;
        named(line, Signal::Test(test), names)
    };
    origins.alarms.extend(lines.iter().map(|line| line.node.origin.clone()));
    lines.iter().map(|line| line.blame(alarm(line))).collect()
}

fn bits_of(line: &Line<'_>, at: Span) -> Result<AlarmBits, Flaw> {
    line.entry.field(at)?;
    match line.entry.bit {
        None if !at.table.holds_bits() => flaw(at.table.word(), "an alarm in a register needs its `bit`"),
        bit => Ok(AlarmBits { at, bits: [bit.unwrap_or(0); 2] }),
    }
}

fn named(line: &Line<'_>, signal: Signal, names: &Names<'_>) -> Result<Alarm, Flaw> {
    let entry = &line.entry;
    let by_common =
        entry.common.map(|common| if common == Common::Shutdown { Severity::Shutdown } else { Severity::Warning });
    let Some(severity) = entry.severity.or(severity_in(line.id)).or(by_common) else {
        return flaw("", "end the id in _warning or _shutdown, or give a `severity`");
    };
    let mut alarm = Alarm::new(line.id.to_owned(), entry.label(line.id)?, severity, signal);
    alarm.show = if alarm.test().is_some() { Show::Primary } else { Show::Detail };
    alarm.named = true;
    amend(&mut alarm, line, names)?;
    Ok(alarm)
}

/// Takes over what a line says apart from the address.
fn amend(alarm: &mut Alarm, line: &Line<'_>, names: &Names<'_>) -> Result<(), Flaw> {
    let entry = &line.entry;
    if entry.severity == Some(Severity::None) {
        return flaw("severity", "an alarm is a `warning` or a `shutdown`; `enabled = false` turns it off");
    }
    if entry.label.is_some() && line.section == "alarms" {
        alarm.label = entry.label(line.id)?;
        alarm.named = true;
    }
    alarm.severity = entry.severity.unwrap_or(alarm.severity);
    alarm.when = names.condition("when", entry.when.as_deref())?.or(alarm.when.take());
    alarm.stale_when = names.condition("stale_when", entry.stale_when.as_deref())?.or(alarm.stale_when.take());
    alarm.no_data.extend(entry.no_data()?.into_iter().map(|(codes, _)| codes));
    alarm.delay = delay("delay", entry.delay.as_deref())?.unwrap_or(alarm.delay);
    alarm.clear_delay = delay("clear_delay", entry.clear_delay.as_deref())?.unwrap_or(alarm.clear_delay);
    alarm.show = entry.show.unwrap_or(alarm.show);
    alarm.unverified = entry.unverified().or(alarm.unverified.take());
    alarm.enabled = entry.enabled.unwrap_or(alarm.enabled);
    alarm.common = entry.common;
    alarm.number = entry.number;
    Ok(())
}

fn delay(key: &'static str, text: Option<&str>) -> Result<Option<Duration>, Flaw> {
    text.map(|text| duration_within(key, text, Duration::ZERO..=MAX_DELAY).map_err(|why| (key, why))).transpose()
}

fn unnamed(
    line: &Line<'_>,
    names: &Names<'_>,
    taken: &mut BTreeSet<(Span, u8)>,
    alarms: &mut Vec<Alarm>,
) -> Result<(), Flaw> {
    let (Some(first), Some(severity)) = (line.entry.place()?, line.entry.severity) else {
        return flaw("", "alarm words need a first address and a `severity`");
    };
    let last = line.entry.to.unwrap_or(first.first);
    if last < first.first {
        return flaw("to", "bad range: `to` is before the first address");
    }
    let signal = |at, bit| Signal::Stored(AlarmBits { at, bits: [bit; 2] });
    let mut model = Alarm::new(String::new(), Label::default(), severity, signal(first, 0));
    amend(&mut model, line, names)?;
    let (prefix, en, zh) = match first.table {
        Table::Coil => ("coil", "coil", "线圈"),
        Table::Discrete => ("discrete", "input", "输入点"),
        Table::Holding => ("register", "register", "寄存器"),
        Table::Input => ("input_register", "input register", "输入寄存器"),
    };
    let severity_zh = if severity == Severity::Shutdown { "停机" } else { "警告" };
    let width: u8 = if first.table.holds_bits() { 1 } else { 16 };
    if alarms.len() + (usize::from(last - first.first) + 1) * usize::from(width) > MAX_ALARMS {
        return flaw("to", format!("a profile may have at most {MAX_ALARMS} alarm bits"));
    }
    for (address, bit) in (first.first..=last).flat_map(|address| (0..width).map(move |bit| (address, bit))) {
        let at = Span::one(first.table, address);
        if taken.insert((at, bit)) {
            let [id, en_bit, zh_bit] = match width {
                1 => Default::default(),
                _ => [format!("_bit_{bit}"), format!(" bit {bit}"), format!(" 位 {bit}")],
            };
            let label = Label {
                en: format!("Unnamed {severity} ({en} {address}{en_bit})"),
                zh: format!("未命名{severity_zh}（{zh} {address}{zh_bit}）"),
            };
            let id = format!("{prefix}_{address}{id}_{severity}");
            alarms.push(Alarm { id, label, signal: signal(at, bit), ..model.clone() });
        }
    }
    Ok(())
}
