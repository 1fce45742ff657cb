// Draws one reading's trend: the band from least to greatest, the mean, and what happened meanwhile.

import { timeTicks, valueTicks } from "./axes.js";
import { converted, svg } from "./parts.js";

/** @typedef {{kind: string, from: number, to: number | null, label: string}} Mark */
/** @typedef {(number | null)[]} Values */
/** @typedef {{label: string, unit: string | null, step: number, t: number[], min: Values, mean: Values, max: Values, marks: Mark[]}} Trend */

/** Each kind of mark has a lane of its own, so that none hides another. */
const KINDS = ["run", "warning", "shutdown", "refill"];
/** In pixels: the margins, a lane, the narrowest mark, and the room for a time's name. */
const [LEFT, RIGHT, TOP, BOTTOM, LANE, THINNEST, TICK_ROOM] = [44, 6, 26, 24, 10, 3, 62];

/** The unbroken stretches of periods that have readings, as indices. @param {Values} values */
function stretches(values) {
  /** @type {number[][]} */
  const all = [];
  values.forEach((value, at) => {
    if (value === null) return;
    if (at === 0 || values[at - 1] === null) all.push([]);
    all[all.length - 1].push(at);
  });
  return all;
}

/** @param {Values} values */
export function known(values) {
  return values.filter((value) => typeof value === "number");
}

/** A trend that has readings, laid out at one width. */
export class Chart {
  /** @param {Trend} trend @param {number} width in pixels */
  constructor(trend, width) {
    this.trend = trend;
    this.width = width;
    this.from = trend.t[0];
    this.to = this.from + trend.t.length * trend.step;
    this.floor = TOP + (width < 600 ? 180 : 250);
    this.lanes = KINDS.filter((kind) => trend.marks.some((mark) => mark.kind === kind));
    this.ticks = valueTicks(this.inUnits(Math.min(...known(trend.min))), this.inUnits(Math.max(...known(trend.max))));
    this.secondsPerPixel = (this.to - this.from) / (width - LEFT - RIGHT);
  }

  /** @param {number} value */
  inUnits(value) {
    return converted(value, this.trend.unit)[0];
  }

  /** @param {number} time */
  x(time) {
    return LEFT + (Math.min(Math.max(time, this.from), this.to) - this.from) / this.secondsPerPixel;
  }

  /** @param {number} value in the page's units */
  y(value) {
    const [low, high] = [this.ticks[0].at, this.ticks[this.ticks.length - 1].at];
    return this.floor - ((value - low) / (high - low)) * (this.floor - TOP);
  }

  /** The index of the period that holds a time, or of the nearest. @param {number} time */
  period(time) {
    return Math.min(Math.max(Math.floor((time - this.from) / this.trend.step), 0), this.trend.t.length - 1);
  }

  /** The period under a pointer. Of several that share its pixel, the most eventful, or a spike could not be hit. @param {number} x */
  periodAt(x) {
    const { min, max } = this.trend;
    const [first, under, last] = [-1, 0, 1].map((side) => this.period(this.from + (x + side - LEFT) * this.secondsPerPixel));
    const spread = (/** @type {number} */ at) => (max[at] ?? -1) - (min[at] ?? 0);
    let best = under;
    for (let at = first; at <= last; at++) if (spread(at) > spread(best)) best = at;
    return best;
  }

  /** A mark's left and right edges. With no end it lasts still, unless it is a refill. @param {Mark} mark */
  edges({ kind, from, to }) {
    return [this.x(from), this.x(to ?? (kind === "refill" ? from : this.to))];
  }

  /** The marks that are drawn at a period. @param {number} at */
  marksAt(at) {
    const [left, right] = [0, this.trend.step].map((offset) => this.x(this.trend.t[at] + offset));
    return this.trend.marks.filter((mark) => this.edges(mark)[0] <= right + THINNEST && this.edges(mark)[1] >= left - THINNEST);
  }

  /** @param {number | null} cursor the period that is pointed at */
  draw(cursor) {
    const foot = this.floor + 4 + this.lanes.length * LANE;
    const height = foot + BOTTOM;
    return svg("svg", { viewBox: `0 0 ${this.width} ${height}`, height, "aria-hidden": "true" },
      svg("g", {}, ...this.axes(foot)), svg("g", {}, ...this.marks()), ...this.curves(), ...(cursor === null ? [] : this.cursor(cursor, foot)));
  }

  /** @param {number} foot */
  axes(foot) {
    const right = this.width - RIGHT;
    const times = timeTicks(this.from, this.to, (right - LEFT) / TICK_ROOM);
    const rules = [...this.ticks.map(({ at }) => `M${LEFT} ${this.y(at)}H${right}`), ...times.map(({ at }) => `M${this.x(at)} ${TOP}V${foot + 4}`)];
    return [
      svg("path.rules", { d: rules.join("") }),
      svg("text.value", { x: LEFT - 6, y: 12 }, converted(0, this.trend.unit)[1] ?? ""),
      ...this.ticks.map(({ at, text }) => svg("text.value", { x: LEFT - 6, y: this.y(at) + 4 }, text)),
      ...times.map(({ at, text }) => svg("text.time", { x: this.x(at), y: foot + 18 }, text)),
    ];
  }

  marks() {
    return this.lanes.map((kind, lane) => {
      const bars = this.trend.marks.filter((mark) => mark.kind === kind).map((mark) => {
        const [left, right] = this.edges(mark);
        const width = Math.max(right - left, THINNEST);
        return `M${(left + right - width) / 2} ${this.floor + 6 + lane * LANE}h${width}v${LANE - 2}h${-width}z`;
      });
      return svg(`path.mark.${kind}`, { d: bars.join("") });
    });
  }

  curves() {
    const { t, step, min, mean, max } = this.trend;
    const through = (/** @type {Values} */ values, /** @type {number[]} */ periods) =>
      periods.map((at) => `${this.x(t[at] + step / 2).toFixed(1)} ${this.y(this.inUnits(values[at] ?? 0)).toFixed(1)}`).join("L");
    const all = stretches(mean);
    return [
      svg("path.band", { d: all.map((periods) => `M${through(max, periods)}L${through(min, [...periods].reverse())}z`).join("") }),
      // The `h0` makes a dot of a period that stands alone.
      svg("path.mean", { d: all.map((periods) => `M${through(mean, periods)}h0`).join("") }),
    ];
  }

  /** @param {number} at @param {number} foot */
  cursor(at, foot) {
    const [x, mean] = [this.x(this.trend.t[at] + this.trend.step / 2), this.trend.mean[at]];
    const dot = mean === null ? [] : [svg("circle", { cx: x, cy: this.y(this.inUnits(mean)), r: 4 })];
    return [svg("path.cursor", { d: `M${x} ${TOP}V${foot}` }), ...dot];
  }
}
