// A device's large plot: which reading and range are chosen, when they are fetched, and what is pointed at.

import { Chart, known } from "./chart.js";
import { get } from "./gateway.js";
import { h, having, patch, shown, span } from "./parts.js";
import { say } from "./words.js";

/** @typedef {import("./chart.js").Trend} Trend */

const RANGES = ["1h", "24h", "7d", "30d", "365d"];
/** These and the fuel level have trends even with no tile, and each has a second one, taken at rest. */
const BATTERIES = ["battery_voltage", "battery_2_voltage"];
/** In seconds. A trend is fetched again four times in each of its periods, within these bounds. */
const [SOONEST, LATEST] = [5, 900];

/** The device on show, and the ids and labels of its readings that have trends. @type {{device: string, readings: [string, string][]}} */
let offer = { device: "", readings: [] };
const choice = { reading: "battery_voltage", range: "24h" };
/** @type {{path: string, due: number, trend: Trend | null, state: "loading" | "loaded" | "failed"}} */
let held = { path: "", due: 0, trend: null, state: "loading" };
/** @type {Chart | null} */
let chart = null;
/** The time that is pointed at. @type {number | null} */
let pointed = null;

/** The reading on show: the one last chosen, if this device has it. */
export function plotted() {
  return (offer.readings.find(([id]) => id === choice.reading) ?? offer.readings[0])?.[0];
}

/**
 * The plot's place in the page, which `drawTrend` fills.
 * @param {string} device
 * @param {string[]} tiled the readings that have a tile
 * @param {Record<string, {label: string}>} points
 */
export function trendPlace(device, tiled, points) {
  /** @type {[string, string][]} */
  const readings = [];
  for (const id of new Set([...tiled, ...BATTERIES, "fuel_level"].filter((id) => points[id]))) {
    readings.push([id, points[id].label]);
    if (BATTERIES.includes(id)) readings.push([`resting_${id}`, points[id].label + say("at_rest")]);
  }
  if (device !== offer.device) held = { path: "", due: 0, trend: null, state: "loading" };
  offer = { device, readings };
  return readings.length > 0 && having(h("figure.panel.trend"), { "data-own": "" });
}

export function drawTrend() {
  const place = document.querySelector(".trend");
  if (!place) return;
  fetchIfDue();
  const { trend } = held;
  const width = place.querySelector(".canvas")?.clientWidth;
  chart = trend && width && known(trend.mean).length > 0 ? new Chart(trend, width) : null;
  const cursor = chart && pointed !== null ? chart.period(pointed) : null;
  const words = chart ? readout(chart, cursor) : [];
  patch(place, h("div", controls(), h("div.readout", words), canvas(cursor, words), legend()));
  place.setAttribute("aria-busy", String(held.state === "loading"));
  // Once someone has used a list, it no longer follows its options' attributes.
  const list = /** @type {HTMLSelectElement} */ (place.querySelector("select"));
  if (list !== document.activeElement && list.value !== plotted()) list.value = plotted();
  if (trend && width === undefined) drawTrend();
}

async function fetchIfDue() {
  const path = `devices/${offer.device}/trends?${new URLSearchParams({ id: plotted(), since: choice.range })}`;
  // The plot from before stays, dimmed, until the new one comes, so that the page does not jump.
  if (path !== held.path) held = { path, due: 0, trend: held.trend, state: "loading" };
  if (Date.now() < held.due) return;
  const asked = held;
  asked.due = Infinity;
  /** @type {Trend | null} */
  const trend = await get(path, 20_000).catch(() => null);
  if (asked !== held) return;
  const wait = Math.min(Math.max((trend?.step ?? 0) / 4, SOONEST), LATEST);
  held = { path, due: Date.now() + wait * 1000, trend, state: trend ? "loaded" : "failed" };
  drawTrend();
}

function controls() {
  const options = offer.readings.map(([id, label]) => having(h("option", label), { value: id }));
  const ranges = RANGES.map((range) => having(h("button", say(`range_${range}`)), { "data-range": range, "aria-pressed": String(range === choice.range) }));
  return h("div.controls",
    having(h("select", options), { "aria-label": say("reading") }),
    having(h("div.ranges", ranges), { role: "group", "aria-label": say("range") }));
}

/** The figures of one period, or with no cursor those of the whole range. @param {Chart} chart @param {number | null} cursor */
function readout(chart, cursor) {
  const { t, step, unit, min, mean, max } = chart.trend;
  const [lows, means, highs] = [min, mean, max].map((values) => known(cursor === null ? values : [values[cursor]]));
  const figures = { least: Math.min(...lows), mean: means.reduce((sum, each) => sum + each, 0) / means.length, greatest: Math.max(...highs) };
  const start = (/** @type {number} */ at) => new Date(t[at] * 1000).toLocaleString("sv", { dateStyle: "short", timeStyle: step < 60 ? "medium" : "short" });
  const marks = cursor === null ? [] : chart.marksAt(cursor).map(({ kind, label }) => label || say(`mark_${kind}`));
  return [
    h("p.soft", cursor === null ? say("whole_range") : [`${start(cursor)} (${span(step)})`, ...new Set(marks)].join(" · ")),
    h("p", means.length > 0 ? Object.entries(figures).map(([word, value]) => h("span", `${say(word)} `, h("b", shown(value, { unit })), " ")) : say("no_readings")),
  ];
}

/** To a keyboard and a screen reader, the plot is a slider over its periods. @param {number | null} cursor @param {Node[]} words */
function canvas(cursor, words) {
  if (!chart) return h("div.canvas.empty", say({ loading: "loading", loaded: "no_readings", failed: "no_trend" }[held.state]));
  const last = chart.trend.t.length - 1;
  return having(h("div.canvas", chart.draw(cursor)), {
    tabindex: "0", role: "slider", "aria-label": chart.trend.label, "aria-valuemin": "0", "aria-valuemax": String(last),
    "aria-valuenow": String(cursor ?? last), "aria-valuetext": words.map((line) => line.textContent).join(": "),
  });
}

function legend() {
  const keys = chart ? [["mean", "mean"], ["band", "band"], ...chart.lanes.map((kind) => [`mark.${kind}`, `mark_${kind}`])] : [];
  const link = h("a.link", say(document.documentElement.dataset.units === "us" ? "csv_metric" : "csv"));
  return h("figcaption", h("ul", keys.map(([look, word]) => h("li", h(`i.${look}`), say(word)))), having(link, { href: `api/${held.path}&csv=1`, download: "" }));
}

/** @param {Event} event @param {string} selector */
function within({ target }, selector) {
  return target instanceof Element ? target.closest(selector) : null;
}

/** @param {Partial<typeof choice>} change */
function choose(change) {
  Object.assign(choice, change);
  pointed = null;
  for (const button of document.querySelectorAll("[data-reading]")) {
    button.setAttribute("aria-pressed", String(button.getAttribute("data-reading") === plotted()));
  }
  drawTrend();
}

/** @param {number | null} time */
function point(time) {
  if (time === pointed) return;
  pointed = time;
  drawTrend();
}

/** @param {PointerEvent} event */
function follow(event) {
  const over = within(event, ".trend .canvas");
  point(chart && over ? chart.trend.t[chart.periodAt(event.clientX - over.getBoundingClientRect().left)] : null);
}

// On the document, since `patch` does not carry listeners over.
document.addEventListener("pointermove", follow);
document.addEventListener("pointerdown", follow);
document.addEventListener("focusout", (event) => within(event, ".trend .canvas") && setTimeout(point, 0, null));
document.addEventListener("change", ({ target }) => target instanceof HTMLSelectElement && target.closest(".trend") && choose({ reading: target.value }));
document.addEventListener("click", (event) => {
  const [range, reading] = ["data-range", "data-reading"].map((name) => within(event, `[${name}]`)?.getAttribute(name));
  if (range) choose({ range });
  if (!reading) return;
  choose({ reading });
  document.querySelector(".trend")?.scrollIntoView({ block: "nearest" });
});
document.addEventListener("keydown", (event) => {
  if (!chart || !within(event, ".trend .canvas") || event.altKey || event.ctrlKey || event.metaKey) return;
  const { t, step } = chart.trend;
  const leap = Math.ceil(t.length / 20);
  const periods = { ArrowLeft: -1, ArrowRight: 1, PageDown: -leap, PageUp: leap, Home: -t.length, End: t.length }[event.key];
  if (periods === undefined) return;
  event.preventDefault();
  point(t[chart.period((pointed ?? chart.to) + periods * step)]);
});
addEventListener("resize", drawTrend);
