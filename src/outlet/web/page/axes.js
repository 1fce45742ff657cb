// Where a plot's axes have their ticks, and what these are called.

/** @typedef {{at: number, text: string}} Tick */

const [MINUTE, HOUR, DAY, MONTH] = [60, 3600, 86400, 30 * 86400];
/** The spacings that a clock or a calendar makes round, in seconds. */
const SPACINGS = [
  5 * MINUTE, 10 * MINUTE, 15 * MINUTE, 30 * MINUTE, HOUR, 2 * HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR,
  DAY, 2 * DAY, 7 * DAY, 14 * DAY, MONTH, 2 * MONTH, 3 * MONTH,
];

/**
 * Round values, from at or below `low` to at or above `high`.
 * @param {number} low @param {number} high
 * @returns {Tick[]}
 */
export function valueTicks(low, high) {
  // A reading that barely moves should look so.
  const height = Math.max(high - low, Math.abs(high) / 20) || 1;
  const bottom = Math.max((low + high - height) / 2, low < 0 ? -Infinity : 0);
  const decade = 10 ** Math.floor(Math.log10(height / 5));
  const step = decade * ([1, 2, 5].find((times) => times * decade >= height / 5) ?? 10);
  const [first, last] = [Math.floor(bottom / step), Math.ceil((bottom + height) / step)];
  const digits = Math.min(Math.max(0, -Math.floor(Math.log10(step))), 6);
  return Array.from({ length: last - first + 1 }, (_, n) => (first + n) * step).map((at) => ({ at, text: at.toFixed(digits) }));
}

/**
 * Round times in the browser's zone, about `most` of them at most.
 * @param {number} from @param {number} to both in Unix seconds @param {number} most
 * @returns {Tick[]}
 */
export function timeTicks(from, to, most) {
  const spacing = SPACINGS.find((each) => (to - from) / each <= most) ?? 6 * MONTH;
  const start = new Date(from * 1000);
  const [year, month, day] = [start.getFullYear(), start.getMonth(), start.getDate()];
  // By the calendar, since neither months nor the days on which the clocks change are all of one length.
  const nth = (/** @type {number} */ n) =>
    spacing >= MONTH ? new Date(year, (n * spacing) / MONTH) : new Date(year, month, day, 0, 0, n * spacing);
  const ticks = [];
  for (let n = 0; nth(n).getTime() <= to * 1000; n++) {
    const at = nth(n).getTime() / 1000;
    if (at >= from) ticks.push({ at, text: tickName(nth(n), spacing) });
  }
  return ticks;
}

/** @param {Date} time @param {number} spacing */
function tickName(time, spacing) {
  const language = document.documentElement.lang;
  if (spacing >= MONTH) return time.toLocaleDateString(language, time.getMonth() ? { month: "short" } : { year: "numeric" });
  if (spacing >= DAY || time.getHours() + time.getMinutes() === 0) return time.toLocaleDateString(language, { month: "short", day: "numeric" });
  return time.toLocaleTimeString("sv", { timeStyle: "short" });
}
