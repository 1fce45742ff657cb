//! The report's plots, as inline SVG.

use std::fmt::Write;

use maud::{Markup, html};

use super::logbook::Logbook;
use crate::base::time::Stamp;
use crate::device::RunRecord;
use crate::outlet::style::Style;

/// The first three of these that a run has are plotted.
const PLOTTED: [(&str, &str, [&str; 2]); 6] = [
    ("active_power", "kW", ["Power", "功率"]),
    ("outlet_pressure", "kPa", ["Outlet", "出口压力"]),
    ("coolant_temperature", "°C", ["Coolant", "水温"]),
    ("oil_pressure", "kPa", ["Oil", "油压"]),
    ("engine_speed", "rpm", ["Speed", "转速"]),
    ("generator_frequency", "Hz", ["Frequency", "频率"]),
];

/// Each from zero, over the whole run. A dashed line is the load that the test asks for.
pub(super) fn of_run(run: &RunRecord, least_power: Option<f64>, style: Style<'_>) -> Markup {
    let series = PLOTTED.iter().filter_map(|about| Some((about, run.trace.series.get(about.0)?)));
    let places = (run.duration / run.trace.step).floor().max(1.0);
    html! {
        @for ((id, unit, [en, zh]), samples) in series.take(3) {
            @let limit = least_power.filter(|_| *id == "active_power");
            @let peak = samples.iter().flatten().copied().fold(0.0, f64::max);
            @let top = peak.max(limit.unwrap_or(0.0)).max(1.0);
            @let y = |value: f64| 29.0 - 27.0 * value.max(0.0) / top;
            figure {
                svg viewBox="0 0 100 30" preserveAspectRatio="none" {
                    @if let Some(limit) = limit { path.limit d={ "M0 " (y(limit).round()) "H100" } {} }
                    path d=(line(samples.iter().enumerate().map(|(at, value)| Some((100.0 * at as f64 / places, y((*value)?)))))) {}
                }
                figcaption { (style.say(en, zh)) " ≤ " (style.number(peak.round(), unit)) }
            }
        }
    }
}

/// Broken where there is no point.
fn line(points: impl Iterator<Item = Option<(f64, f64)>>) -> String {
    let mut path = String::new();
    let mut is_joined = false;
    for point in points {
        if let Some((x, y)) = point {
            if is_joined { write!(path, "L{x:.0} {y:.1}") } else { write!(path, "M{x:.0} {y:.1}h0") }.ok();
        }
        is_joined = point.is_some();
    }
    path
}

/// The lowest voltage of each start, over the report's whole time; `None` if no start has one.
pub(super) fn cranking(book: &Logbook<'_>, style: Style<'_>) -> Option<Markup> {
    let points: Vec<(Stamp, f64)> =
        book.runs.iter().filter_map(|run| Some((run.started, run.min_cranking_voltage?))).collect();
    let limit = book.spec.upkeep.readiness.as_ref().map(|limits| book.memory.fitness.min_cranking_voltage(limits));
    let volts = || points.iter().map(|(_, volts)| *volts).chain(limit);
    let low = (volts().reduce(f64::min)? - 0.5).floor();
    let high = (volts().reduce(f64::max)? + 0.5).ceil();
    let whole = book.until.seconds_since(book.since).max(1.0);
    let x = |time: Stamp| (44.0 + 646.0 * (time.seconds_since(book.since) / whole).min(1.0)).round();
    let y = |volts: f64| (106.0 - 100.0 * (volts - low) / (high - low)).round();
    let dots: String = points.iter().map(|(time, volts)| format!("M{} {}h0", x(*time), y(*volts))).collect();
    let quarter = |count: i64| Stamp(book.since.0 + (book.until.0 - book.since.0) / 4 * count);
    let plot = html! {
        svg.trend viewBox="0 0 700 126" role="img" {
            @for volts in [low, (low + high) / 2.0, high] {
                path.rule d={ "M44 " (y(volts)) "H690" } {}
                text x="38" y=(y(volts) + 3.0) text-anchor="end" { (volts) " V" }
            }
            @for (count, anchor) in (0..).zip(["start", "middle", "middle", "middle", "end"]) {
                text x=(x(quarter(count))) y="122" text-anchor=(anchor) { (style.date(quarter(count))) }
            }
            @if let Some(limit) = limit {
                path.limit d={ "M44 " (y(limit)) "H690" } {}
                text x="48" y=(y(limit) - 3.0) { (style.say("weak below ", "下限 ")) (limit) " V" }
            }
            path.dots d=(dots) {}
        }
    };
    (!points.is_empty()).then_some(plot)
}
