//! A model's reference: its tables, for a page of the docs or for a terminal.

use super::transfer::TransferStep;
use super::{Alarm, AlarmBits, Effect, Key, Point, Profile, Role, Severity, Source, Threshold};
use crate::base::words::Language;
use crate::modbus::{Query, Span};

pub(crate) struct Section {
    pub(crate) title: &'static str,
    pub(crate) columns: &'static [&'static str],
    pub(crate) rows: Vec<Vec<String>>,
}

/// The reasons for which something is unverified, each once.
#[derive(Default)]
struct Doubts<'a>(Vec<&'a str>);

impl<'a> Doubts<'a> {
    /// An id with its mark, if it has one.
    fn mark(&mut self, id: &str, why: Option<&'a String>) -> String {
        let Some(why) = why else { return id.to_owned() };
        let at = self.0.iter().position(|known| known == why).unwrap_or_else(|| {
            self.0.push(why);
            self.0.len() - 1
        });
        format!("{id} (unverified {})", at + 1)
    }
}

fn place(span: Span, bits: Option<[u8; 2]>) -> String {
    match bits.filter(|_| !span.table.holds_bits()) {
        Some([low, high]) if low == high => format!("{span} bit {low}"),
        Some([low, high]) => format!("{span} bits {low}-{high}"),
        None => span.to_string(),
    }
}

pub(crate) fn alarm_place(own: &AlarmBits) -> String {
    let bits = place(own.at, Some(own.bits));
    match &own.when {
        _ if own.is_plain() => bits,
        None => format!("{bits} at {}", own.active),
        Some(when) => format!("{bits} at {}, when {}", own.active, when.text()),
    }
}

fn write(query: &Query) -> String {
    match query {
        Query::WriteCoil { address, value } => format!("coil {address} = {value:04X}"),
        Query::WriteRegister { address, value } => format!("holding {address} = {value}"),
        Query::WriteRegisters { first, values } => format!("holding {first} = {values:?}"),
        Query::Read(_) | Query::Identify => String::new(),
    }
}

/// Where a point's value comes from, with the size of a count.
pub(crate) fn source(point: &Point) -> String {
    let origin = match &point.source {
        Source::Stored(stored) if stored.step() == 1.0 => place(stored.span(), stored.field.bits),
        Source::Stored(stored) => {
            format!("{} × {}", place(stored.span(), stored.field.bits), (stored.step() * 1e6).round() / 1e6)
        }
        Source::Date(calendar) => calendar.span().to_string(),
        _ => "derived".into(),
    };
    point.when.as_ref().map_or_else(|| origin.clone(), |when| format!("{origin}, when {}", when.text()))
}

fn values(point: &Point) -> String {
    match point.choices.is_empty() {
        true => point.unit.clone().unwrap_or_else(|| point.shape().to_string()),
        false => point.choices.iter().map(|choice| &*choice.id).collect::<Vec<_>>().join(", "),
    }
}

fn needs(access: super::Access) -> String {
    format!("{}{}", access.level, if access.destructive { " + allow" } else { "" })
}

/// The alarms and flags that readiness and the tests go by. Every shutdown counts, so none is listed for that.
fn meanings(profile: &Profile) -> Vec<Vec<String>> {
    let row = |id: &str, label: &str, not_ready: bool, fails_test: bool, means: Option<&str>| {
        let yes = |is_so| if is_so { "yes" } else { "" };
        let cells = [id, label, yes(not_ready), yes(fails_test), means.unwrap_or_default()];
        (not_ready || fails_test || means.is_some()).then(|| cells.map(str::to_owned).to_vec())
    };
    let of_alarm = |alarm: &Alarm| {
        let is_shutdown = alarm.severity == Severity::Shutdown;
        let means = alarm.means.map(|meaning| meaning.word());
        row(&alarm.id, &alarm.label.en, alarm.not_ready || is_shutdown, alarm.fails_test || is_shutdown, means)
            .filter(|_| !is_shutdown || means.is_some())
    };
    let of_flag = |point: &Point| row(&point.id, &point.label.en, point.not_ready, point.fails_test, None);
    profile.points.iter().filter_map(of_flag).chain(profile.named_alarms().filter_map(of_alarm)).collect()
}

fn transfer_times(profile: &Profile) -> Vec<Vec<String>> {
    let row = |step: &TransferStep| match step {
        TransferStep::Delay(at) => vec![profile.points[*at].id.clone(), "as read from the switch".into()],
        TransferStep::Allowance { threshold, seconds } => vec![threshold.clone(), format!("{seconds} s")],
    };
    profile.transfer_steps.iter().map(row).collect()
}

pub(crate) fn sections<'a>(profile: &'a Profile) -> Vec<Section> {
    let mut doubts = Doubts::default();
    let mut named = |id: &str, label: &crate::base::words::Label, why| {
        vec![doubts.mark(id, why), label.en.clone(), label.get(Language::Chinese).to_owned()]
    };
    let mut points = |role| -> Vec<Vec<String>> {
        let rest = |point: &Point| match (&point.write, role) {
            (Some(write), _) => vec![point.accepts(), needs(write.access), source(point)],
            (None, Role::Setting) => vec![values(point), "read-only".into(), source(point)],
            (None, _) => vec![values(point), source(point)],
        };
        profile
            .shown(role)
            .map(|(_, point)| [named(&point.id, &point.label, point.unverified.as_ref()), rest(point)].concat())
            .collect()
    };
    let readings = points(Role::Reading);
    let settings = points(Role::Setting);
    let facts = points(Role::Info);
    let mut alarms: Vec<_> = profile.named_alarms().collect();
    alarms.sort_by_key(|alarm| alarm.places().first().map(|place| (place.at, place.bits)));
    let alarms = alarms.into_iter().map(|alarm| {
        let source = match &alarm.signal {
            super::Signal::Stored(places) => places.iter().map(alarm_place).collect::<Vec<_>>().join("; "),
            super::Signal::Test(_) => "derived".into(),
        };
        [named(&alarm.id, &alarm.label, alarm.unverified.as_ref()), vec![alarm.severity.to_string(), source]].concat()
    });
    let alarms = alarms.collect();
    let commands = profile.commands.iter().map(|command| {
        let write = match &command.key {
            Key::Press(writes) => writes.iter().map(write).collect::<Vec<_>>().join(", then "),
            Key::SetClock(_) => "the clock's registers".into(),
        };
        let confirmed = if command.conditions().next().is_some() || matches!(command.key, Key::SetClock(_)) {
            "confirmed"
        } else {
            "accepted"
        };
        let other =
            command.or_else.iter().map(|(when, other)| format!(", or else {} if {}", self::write(other), when.text()));
        let write = write
            + &command.exists_when.iter().map(|when| format!(", if {}", when.text())).chain(other).collect::<String>();
        let write = command.when.iter().fold(write, |write, when| format!("{write}, when {}", when.text()));
        let effect = if command.access.effect == Effect::Starts { ", may start the engine" } else { "" };
        [
            named(&command.id, &command.label, command.unverified.as_ref()),
            vec![needs(command.access), write + effect, confirmed.into()],
        ]
        .concat()
    });
    let commands = commands.collect();
    let threshold = |(id, threshold): (&String, &'a Threshold)| {
        let value = format!("{} {}", threshold.value, threshold.unit.as_deref().unwrap_or_default());
        vec![doubts.mark(id, threshold.unverified.as_ref()), value, threshold.label.clone().unwrap_or_default()]
    };
    let thresholds = profile.thresholds.iter().map(threshold).collect();
    let doubts = doubts.0.iter().enumerate().map(|(at, why)| vec![(at + 1).to_string(), (*why).to_owned()]).collect();
    let all = [
        Section {
            title: "Commands",
            columns: &["Id", "Label", "中文", "Needs", "Writes", "Best result"],
            rows: commands,
        },
        Section { title: "Readings", columns: &["Id", "Label", "中文", "Unit or values", "From"], rows: readings },
        Section { title: "Alarms", columns: &["Id", "Label", "中文", "Severity", "From"], rows: alarms },
        Section {
            title: "What counts against readiness or a test, besides every shutdown",
            columns: &["Id", "Label", "Not ready", "Fails a test", "Means"],
            rows: meanings(profile),
        },
        Section {
            title: "Times that add up to the longest wait for a transfer",
            columns: &["Id", "Time"],
            rows: transfer_times(profile),
        },
        Section { title: "Settings", columns: &["Id", "Label", "中文", "Takes", "Needs", "At"], rows: settings },
        Section { title: "Thresholds", columns: &["Id", "Value", "Decides"], rows: thresholds },
        Section { title: "Identity, in info", columns: &["Id", "Label", "中文", "Kind", "From"], rows: facts },
        Section {
            title: "Rules between settings",
            columns: &["Rule"],
            rows: profile.rules.iter().map(|rule| vec![rule.reason.clone()]).collect(),
        },
        Section {
            title: "Exceptions",
            columns: &["Meaning"],
            rows: profile.exceptions.keys().map(|code| vec![profile.explain(*code)]).collect(),
        },
        Section { title: "Unverified", columns: &["Mark", "Why"], rows: doubts },
    ];
    all.into_iter().filter(|section| !section.rows.is_empty()).collect()
}

/// The page under `docs/models`.
pub(crate) fn page(profile: &Profile) -> String {
    let Profile { name, model, wire, .. } = profile;
    let line = match profile.limits.fixed_address {
        Some(address) => format!("It is fixed at address {address}, {wire}"),
        None if !model.sources.is_empty() => {
            format!("Its line settings are set at the panel; the profile takes {wire}")
        }
        None => format!("It leaves the factory at {wire}"),
    };
    let doubted = if model.sources.is_empty() {
        "what the manual leaves in doubt"
    } else {
        "no manual was read, and what rests on one source"
    };
    let mut page = format!(
        "# {} {}\n\nProfile `{name}`, a {} controller. {line}. Nothing here has been tried on real hardware; \
         {doubted} is marked unverified.\n\nThis page is the output of `genset2mqtt profiles {name} --markdown`.\n",
        model.maker,
        model.name,
        model.kind.word().replace('_', " "),
    );
    if !model.notes.is_empty() {
        page += &format!("\n- {}\n", model.notes.join("\n- "));
    }
    if !model.sources.is_empty() {
        page += &format!("\n## Sources\n\nIts facts, and no code, come from:\n\n- {}\n", model.sources.join("\n- "));
    }
    for Section { title, columns, rows } in sections(profile) {
        page += &format!("\n## {title}\n\n| {} |\n|{}\n", columns.join(" | "), "---|".repeat(columns.len()));
        for mut row in rows {
            if columns[0] == "Id" {
                let (id, mark) = row[0].split_at(row[0].find(' ').unwrap_or(row[0].len()));
                row[0] = format!("`{id}`{mark}");
            }
            page +=
                &format!("| {} |\n", row.iter().map(|cell| cell.replace('|', "\\|")).collect::<Vec<_>>().join(" | "));
        }
    }
    page
}
