// Small pieces of the page. Text only ever becomes text nodes, so a label cannot become markup.

import { say } from "./words.js";

/** @typedef {Node | string | number | false | null | undefined} Child */

/**
 * @param {string} name a tag and its classes, as in "div.panel.card"
 * @param {...(Child | Child[])} children
 */
export function h(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  for (const child of children.flat()) {
    if (child || child === 0) element.append(child instanceof Node ? child : String(child));
  }
  return element;
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string | number>} attributes
 */
export function having(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  return element;
}

/**
 * @param {string} name an SVG tag and its classes
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 */
export function svg(name, attributes, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  element.classList.add(...classes);
  element.append(...children);
  return having(element, attributes);
}

/**
 * Makes `old` look like `fresh` with the least change, which keeps focus, selections and open sections.
 * An element marked `data-own` is left to the code that fills it.
 * @param {Node} old
 * @param {Node} fresh
 */
export function patch(old, fresh) {
  const wanted = [...fresh.childNodes];
  while (old.childNodes.length > wanted.length) old.lastChild?.remove();
  wanted.forEach((child, at) => {
    const present = old.childNodes[at];
    if (!present) {
      old.appendChild(child);
    } else if (present.nodeName !== child.nodeName) {
      present.replaceWith(child);
    } else if (present instanceof Element && child instanceof Element) {
      if (present.hasAttribute("data-own") && child.hasAttribute("data-own")) return;
      for (const { name } of [...present.attributes, ...child.attributes]) {
        const value = child.getAttribute(name);
        if (name === "open" || value === present.getAttribute(name)) continue;
        if (value === null) present.removeAttribute(name);
        else present.setAttribute(name, value);
      }
      patch(present, child);
    } else if (present.nodeValue !== child.nodeValue) {
      present.nodeValue = child.nodeValue;
    }
  });
}

/** @param {string} text @param {string} [tone] */
export function pill(text, tone = "") {
  return h(`span.pill.${tone}`, text);
}

/** @param {number} seconds */
export function span(seconds) {
  const whole = Math.round(seconds);
  if (whole < 120) return `${whole} s`;
  if (whole < 7200) return `${Math.round(whole / 60)} min`;
  return whole < 172800 ? `${(whole / 3600).toFixed(1)} h` : `${Math.round(whole / 86400)} d`;
}

/** @param {string | number} ts @param {boolean} [briefly] leaves out today's date */
export function moment(ts, briefly = false) {
  const time = new Date(ts);
  const isToday = time.toDateString() === new Date().toDateString();
  const text = briefly && isToday ? time.toLocaleTimeString("sv") : time.toLocaleString("sv");
  return having(h("time", text), { datetime: time.toISOString() });
}

/**
 * @param {unknown} value
 * @param {{unit?: string | null, text?: string | null, why?: string, gap?: string}} about
 * @returns {Child[]}
 */
export function shown(value, { unit, text, why, gap = "" }) {
  if (value === null || value === undefined) return [h("span.none", why ? say(why) : "–")];
  if (typeof value === "boolean") return [say(value ? "yes" : "no")];
  if (typeof value !== "number") return [text ?? String(value)];
  const [number, name] = converted(value, unit);
  const digits = Math.abs(number) >= 100 || name !== unit ? 1 : 2;
  return [number.toLocaleString("en", { maximumFractionDigits: digits, useGrouping: false }), name && h("span.unit", gap + name)];
}

/** In the units that the config asks for. @param {number} value @param {string | null} [unit] @returns {[number, string | null | undefined]} */
export function converted(value, unit) {
  if (document.documentElement.dataset.units !== "us") return [value, unit];
  if (unit === "°C") return [value * 1.8 + 32, "°F"];
  return unit === "kPa" ? [value / 6.894757293168, "psi"] : [value, unit];
}

/** @param {Child | Child[]} label @param {Child | Child[]} value */
export function pair(label, value) {
  return h("div", h("dt", label), h("dd", value));
}

/**
 * A line over all the samples there are, broken where there were none.
 * @param {(number | null)[]} samples
 * @param {number} step seconds between them
 * @param {string | null} unit
 * @returns {Child[]}
 */
export function plot(samples, step, unit) {
  const known = samples.filter((sample) => typeof sample === "number");
  if (samples.length < 2 || !known.length) return [];
  const [low, high] = [Math.min(...known), Math.max(...known)];
  // A reading that barely moves should look so.
  const height = Math.max(high - low, Math.abs(high) / 20, 1e-9);
  const place = (/** @type {number} */ sample, /** @type {number} */ at) =>
    `${((at / (samples.length - 1)) * 100).toFixed(2)} ${(16 - ((sample - (low + high) / 2) / height) * 26).toFixed(2)}`;
  const steps = samples.map((sample, at) => {
    if (sample === null) return "";
    return at && samples[at - 1] !== null ? `L${place(sample, at)}` : `M${place(sample, at)}h0`;
  });
  const line = svg("svg", { viewBox: "0 0 100 32", preserveAspectRatio: "none", "aria-hidden": "true" }, svg("path", { d: steps.join("") }));
  const range = [...new Set([low, high].map((end) => shown(end, { unit })[0]))].join(" – ");
  return [line, h("span.soft", `${range} · ${say("last")} ${span((samples.length - 1) * step)}`)];
}
