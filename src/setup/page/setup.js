// Speaks with the gateway, keeps the answers, and moves from step to step.

import { h, having } from "./parts.js";
import { STEPS, note } from "./steps.js";
import { say } from "./words.js";

/**
 * @typedef {{profile: string, name: string, kind: string, standards: string[]}} Model
 * @typedef {{address: number, profile: string, others: string[], unsure: string | null}} Found
 * @typedef {{state: string, line: string, done: number, total: number, error: string | null, advice: string[], found: Found[]}} Scan
 * @typedef {{profile: string, error: string | null, rows: {label: string, value: string}[], alarms: string[]}} Readings
 * @typedef {{ingress: boolean, ports: string[], models: Model[], scan: Scan, readings: Record<string, Readings | undefined>}} State
 * @typedef {Record<string, string>} Typed the texts of some fields, by their keys
 * @typedef {keyof typeof STEPS} StepName
 * @typedef {typeof setup} Setup
 */

/** The steps that are counted. The scan is a part of the first. @type {StepName[]} */
const ORDER = ["port", "readings", "names", "tell", "save"];
const [main, lost, language] = ["main", "lost", "language"].map((id) => /** @type {HTMLElement} */ (document.getElementById(id)));
const root = document.documentElement;
const KEPT = "genset2mqtt-setup";
const SECRETS = ["password", "again", "token", "user"];

/** @type {StepName} */
let step = "code";
/** Brings the live parts of the step up to date. It leaves the fields alone. */
let refresh = () => {};
/** Counts the orders, so that a state from before one is not taken for its result. */
let orders = 0;

/** Fields write here as they are typed in, so a step can be drawn again with nothing lost. */
const typed = {
  /** @type {Typed} */ top: { code: "", units: navigator.language === "en-US" ? "us" : "metric" },
  /** @type {Typed} */ line: { addresses: "1-32" },
  /** By address. @type {Record<number, Typed>} */ sets: {},
  /** @type {Typed} */ broker: {},
  /** By type. @type {Record<string, Typed>} */ channels: {},
};

const setup = {
  typed,
  /** No step but the code's is shown before the first one has come. */
  state: /** @type {State} */ ({}),
  go,
  answers,
  model,

  async enter() {
    await read();
    const { state, found } = setup.state.scan;
    if (found.length) await setup.review();
    else go(state === "running" ? "scan" : "port");
  },

  async scan() {
    const { via, path = "", host = "", addresses, baud } = typed.line;
    const isNetwork = via.endsWith("://");
    const port = isNetwork ? via + host.trim().replace(/^.*:\/\//, "") : via === "path" ? path : via;
    await call("scan", { port, addresses, baud: isNetwork ? "" : baud });
    await read();
    go("scan");
  },

  /** Takes up what the scan found. A set keeps its name through another scan, but not a model that was picked for it. */
  async review() {
    for (const { address, profile } of setup.state.scan.found) {
      const set = (typed.sets[address] ??= {});
      if (set.found !== profile) Object.assign(set, { found: profile, profile });
    }
    go("readings");
    await setup.watch();
  },

  async watch() {
    const { devices, language, units } = answers();
    if (devices.length) await call("watch", { devices: devices.map(({ address, profile }) => ({ address, profile })), language, units });
  },

  /** @param {"broker" | "notify"} what @returns {Promise<string>} */
  async attempt(what) {
    return (await call(`try/${what}`, answers())).answer;
  },

  async save() {
    await call("save", { ...answers(), password: typed.top.password });
    go("saved");
  },
};

/** An error's `cause` is the status, if the gateway answered. @param {string} path @param {object} [body] */
async function call(path, body) {
  const headers = { "X-Setup-Code": typed.top.code.normalize("NFKC").replace(/\D/g, "") || "ingress", "Content-Type": "application/json" };
  const request = body ? { method: "POST", body: JSON.stringify(body) } : {};
  const response = await fetch(`api/${path}`, { ...request, headers, signal: AbortSignal.timeout(body ? 60_000 : 8000) }).catch(() => {
    throw new Error(say("no_answer"));
  });
  if (body) orders += 1;
  const reply = await response.json().catch(() => null);
  if (!response.ok || !reply) throw new Error(reply?.error ?? say("no_answer"), { cause: response.status });
  return reply;
}

async function read() {
  const before = orders;
  const state = await call(`state?language=${root.lang}`);
  if (before === orders) setup.state = state;
}

/** @param {string} profile @returns {Model} */
function model(profile) {
  return setup.state.models.find((each) => each.profile === profile) ?? { profile, name: profile, kind: "other", standards: [] };
}

/** Without the empty ones. Spaces may be a part of a password. @param {Typed} texts @returns {Typed} */
function filled(texts) {
  const trimmed = Object.entries(texts).map(([key, text]) => [key, key === "password" ? text : text.trim()]);
  return Object.fromEntries(trimmed.filter(([, text]) => text));
}

/** @param {Typed} texts @param {string} scheme for an address that was typed without one @returns {Typed} */
function withScheme(texts, scheme) {
  return texts.url && !texts.url.includes("://") ? { ...texts, url: `${scheme}://${texts.url}` } : texts;
}

function answers() {
  const kept = setup.state.scan.found.filter(({ address }) => typed.sets[address]?.profile);
  const devices = kept.map(({ address }) => {
    const { profile, label, routine_test, rated_power } = filled(typed.sets[address]);
    const { kind, standards } = model(profile);
    const power = kind === "genset" && rated_power ? Number(rated_power) : null;
    return { address, profile, label, routine_test: standards.includes(routine_test) ? routine_test : null, rated_power: power };
  });
  const { site, type, units } = filled(typed.top);
  const broker = withScheme(filled(typed.broker), "mqtt");
  /** @type {Typed | null} */
  const notify = type ? { type, ...withScheme(filled(typed.channels[type]), type === "smtp" ? "smtp" : "https") } : null;
  return { language: root.lang, units, site, devices, broker: broker.url ? broker : null, notify };
}

/** @param {StepName} next */
function go(next) {
  step = next;
  draw();
  scrollTo(0, 0);
  main.querySelector("h1")?.focus({ preventScroll: true });
}

function draw() {
  const view = STEPS[step](setup);
  const at = ORDER.indexOf(step === "scan" ? "port" : step);
  const before = step === "scan" ? "port" : ORDER[at - 1];
  const back = before && having(h("button", say("back")), { type: "button" });
  back?.addEventListener("click", () => go(before));
  const forward = view.forward && having(h("button", say(view.forward.words)), { type: "submit" });
  const outcome = having(h("div.outcome"), { role: "alert" });
  const bars = ORDER.map((_, each) => h(each <= at ? "i.reached" : "i"));
  const form = h(
    "form",
    at >= 0 && h("div", h("p.soft", say("step", at + 1, ORDER.length)), h("div.steps", bars)),
    having(h("h1", say(`${step}_title`)), { tabindex: -1 }),
    view.body,
    outcome,
    h("div.buttons", back, forward),
  );
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    outcome.replaceChildren();
    forward?.toggleAttribute("disabled", true);
    try {
      await view.forward?.act();
    } catch (error) {
      outcome.replaceChildren(view.forward?.refusal?.(/** @type {Error} */ (error)) ?? note("shutdown", say("no_answer")));
      outcome.scrollIntoView({ block: "nearest" });
    }
    forward?.toggleAttribute("disabled", false);
  });
  refresh = () => {
    view.refresh?.();
    forward?.toggleAttribute("hidden", step === "scan" && setup.state.scan.state === "running");
  };
  refresh();
  main.replaceChildren(form);
  language.textContent = say("other_language");
  lost.textContent = say("lost");
}

async function gatewayRuns() {
  const response = await fetch("healthz", { signal: AbortSignal.timeout(4000) }).catch(() => null);
  return response?.ok;
}

async function follow() {
  const isAsking = step !== "code" && step !== "saved";
  try {
    if (isAsking) await read();
    lost.hidden = true;
    const { scan } = setup.state;
    if (step === "scan" && scan.found.length) await setup.review();
    // The gateway has started again, and has forgotten the scan.
    else if (isAsking && step !== "port" && scan.state === "idle") go("port");
  } catch (error) {
    // Asking on with an old code would use up the guesses.
    const isRefused = [401, 429].includes(Number(/** @type {Error} */ (error).cause));
    if (isRefused && step !== "saved") go("code");
    lost.hidden = isRefused || step === "saved";
  }
  document.body.classList.toggle("cut-off", !lost.hidden);
  refresh();
  // The answer to a save may have been lost on the way.
  if ((step === "saved" || !lost.hidden) && (await gatewayRuns())) {
    step = "saved";
    location.reload();
  } else {
    setTimeout(follow, 700);
  }
}

/** A phone may reload the tab while its owner is in another app. Passwords and tokens are not kept for that. */
function keep() {
  const withoutSecrets = (/** @type {string} */ key, /** @type {unknown} */ value) => (SECRETS.includes(key) ? undefined : value);
  if (step === "saved") sessionStorage.removeItem(KEPT);
  else sessionStorage.setItem(KEPT, JSON.stringify({ typed, lang: root.lang }, withoutSecrets));
}

root.lang = navigator.language.startsWith("zh") ? "zh" : "en";
try {
  const kept = JSON.parse(sessionStorage.getItem(KEPT) ?? "{}");
  Object.assign(typed, kept.typed);
  root.lang = kept.lang ?? root.lang;
  document.addEventListener("visibilitychange", keep);
} catch {
  // A browser that forbids storage loses only this.
}
language.addEventListener("click", () => {
  root.lang = root.lang === "zh" ? "en" : "zh";
  draw();
});
// Under Home Assistant's ingress no code is needed.
await setup.enter().catch(() => go("code"));
follow();
