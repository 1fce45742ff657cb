//! Builds a model's commands.

use super::{Line, Names, unplaced};
use crate::base::document::{Node, Problems};
use crate::modbus::{Query, Span, Table};
use crate::profile::entry::{Flaw, flaw};
use crate::profile::{Command, Effect, Key, Level, Limits, Show, Source};

const KEYS: &str = "value words clock confirm confirm_change under_way level destructive effect";

pub(super) fn all(root: &Node, names: &Names<'_>, limits: &Limits, problems: &mut Problems) -> Vec<Command> {
    let mut commands = Vec::new();
    for (id, node) in root.section("commands") {
        if problems.is_full() {
            break;
        }
        let line = problems.keep(Line::read(root, "commands", id, node, &[KEYS]));
        if let Some(line) = line.filter(|line| line.entry.enabled != Some(false)) {
            commands.extend(problems.keep(line.blame(command(root, &line, names, limits))));
        }
    }
    commands
}

fn command(root: &Node, line: &Line<'_>, names: &Names<'_>, limits: &Limits) -> Result<Command, Flaw> {
    let entry = &line.entry;
    let (key, written) = match (entry.place()?, &entry.clock, entry.value, entry.words.as_slice()) {
        (None, None, ..) => return Err(unplaced(root, line.section, line.id)),
        (None, Some(clock), None, []) => {
            let at = names.point("clock", clock)?;
            match &names.points[at].source {
                Source::Date(calendar) => (Key::SetClock(at), calendar.span()),
                _ => return flaw("clock", "`clock` names a point that has a `date`"),
            }
        }
        (Some(at @ Span { table: Table::Coil, .. }), None, value, []) => {
            (Key::Press(Query::WriteCoil { address: at.first, value: value.unwrap_or(limits.coil_value) }), at)
        }
        (Some(at @ Span { table: Table::Holding, .. }), None, Some(value), []) => {
            (Key::Press(Query::WriteRegister { address: at.first, value }), at)
        }
        (Some(Span { table: Table::Holding, first, .. }), None, None, words @ [_, ..]) => {
            match Span::counted(Table::Holding, first, words.len())
                .filter(|_| words.len() <= 123 && limits.write_multiple)
            {
                Some(span) => (Key::Press(Query::WriteRegisters { first, values: words.to_vec() }), span),
                None => return flaw("words", "`words` takes 1 to 123 values, on a model with `write_multiple`"),
            }
        }
        _ => return flaw("", "a command is a `coil`, a `holding` register with a `value` or `words`, or a `clock`"),
    };
    limits.check_write(written).map_err(|why| ("", why))?;
    // A key that an owner adds under one of the vocabulary's names is ranked rightly without being told.
    let effect = match line.id {
        "stop" | "off" => Effect::Stops,
        "start" | "test" | "auto" => Effect::Starts,
        _ => Effect::None,
    };
    let level = if matches!(key, Key::SetClock(_)) { Level::Configure } else { Level::Operate };
    Ok(Command {
        id: line.id.to_owned(),
        label: entry.label(line.id)?,
        key,
        access: entry.access(level, effect)?,
        confirm: names.condition("confirm", entry.confirm.as_deref())?,
        confirm_change: names.condition("confirm_change", entry.confirm_change.as_deref())?,
        under_way: names.condition("under_way", entry.under_way.as_deref())?,
        show: entry.show.unwrap_or(Show::Primary),
        unverified: entry.unverified(),
    })
}
