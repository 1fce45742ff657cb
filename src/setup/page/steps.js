// What each step shows. Its fields are drawn once, and only its live parts are patched, so typing is never disturbed.

import { h, having, pair, patch, pill } from "./parts.js";
import { knows, say } from "./words.js";

/**
 * @typedef {import("./setup.js").Setup} Setup
 * @typedef {import("./setup.js").Typed} Typed
 * @typedef {import("./parts.js").Child} Child
 * @typedef {Record<string, string | number>} Attributes
 * @typedef {{words: string, act: () => unknown, refusal?: (error: Error) => HTMLElement}} Forward
 * @typedef {{body: Child[], forward?: Forward, refresh?: () => void}} View
 */

const VERBATIM = { autocapitalize: "none", autocorrect: "off", spellcheck: "false", autocomplete: "off" };
const NEEDED = { ...VERBATIM, required: "" };
const SECRET = { type: "password", autocomplete: "new-password" };
const BAUDS = ["2400", "4800", "9600", "19200", "38400", "57600", "115200"];
/** The fields of each type of channel. @type {Record<string, Record<string, Attributes>>} */
const CHANNELS = {
  smtp: {
    url: { ...NEEDED, inputmode: "url", placeholder: "smtp://mail.example.com:587" },
    username: VERBATIM,
    password: SECRET,
    from: { ...NEEDED, inputmode: "email" },
    to: { ...NEEDED, inputmode: "email" },
  },
  ntfy: { url: { ...NEEDED, inputmode: "url", placeholder: "https://ntfy.sh/…" }, token: VERBATIM },
  telegram: { token: NEEDED, chat_id: NEEDED },
  pushover: { token: NEEDED, user: NEEDED },
  webhook: { url: { ...NEEDED, inputmode: "url", placeholder: "https://…" } },
};

let fields = 0;

/** Labels a control, and keeps its value in `typed[key]`. @param {HTMLElement} control @param {Typed} typed @param {string} key @param {string} label @param {string} [hint] */
function field(control, typed, key, label, hint) {
  const id = `field-${(fields += 1)}`;
  const input = /** @type {HTMLInputElement} */ (having(control, hint ? { id, "aria-describedby": `${id}-hint` } : { id }));
  input.value = typed[key] ?? "";
  input.addEventListener("input", () => (typed[key] = input.value));
  return h("div.field", having(h("label", label), { for: id }), input, hint && having(h("p.soft", hint), { id: `${id}-hint` }));
}

/** @param {Attributes} attributes */
const input = (attributes) => having(h("input"), attributes);
/** @param {string} value @param {string} words */
const option = (value, words) => having(h("option", words), { value });
/** @param {string} key */
const optional = (key) => say("optional", say(key));
/** @param {string} key @returns {(error: Error) => HTMLElement} */
const refusal = (key) => (error) => note("shutdown", say(key), error.message);

/** @param {HTMLElement[]} options @param {() => void} [changed] */
function select(options, changed = () => {}) {
  const element = h("select", options);
  element.addEventListener("change", changed);
  return element;
}

/** Our own words, with the gateway's beneath. @param {string} tone @param {string} words @param {string | null} [detail] */
export function note(tone, words, detail) {
  return h(`div.note.${tone}`, h("p", words), detail && h("p.detail", detail));
}

/** @param {string[]} advice */
function details(advice) {
  return advice.length > 0 && h("details", h("summary", say("details")), h("ul.soft", advice.map((words) => h("li", words))));
}

/** @param {Setup} setup @returns {View} */
function code({ typed, enter }) {
  const commands = ["journalctl -u genset2mqtt", "docker compose logs"].map((command) => h("li", h("code", command)));
  /** @type {Record<string, string>} */
  const reasons = { 401: "code_wrong", 429: "code_wait" };
  return {
    body: [
      h("p", say("code_lead")),
      field(input({ ...NEEDED, inputmode: "numeric", placeholder: "0000-0000" }), typed.top, "code", say("code")),
      h("div.soft", h("p", say("code_where")), h("ul", commands)),
    ],
    forward: { words: "next", act: enter, refusal: (error) => note("shutdown", say(reasons[String(error.cause)] ?? "no_answer")) },
  };
}

/** @param {Setup} setup @returns {View} */
function port(setup) {
  const { line } = setup.typed;
  const ways = /** @type {HTMLSelectElement} */ (select([], pick));
  const [none, place] = [note("warning", say("no_ports")), h("div.stack")];
  const bauds = [option("", say("baud_usual")), option("all", say("baud_all")), ...BAUDS.map((baud) => option(baud, baud))];
  const baud = field(select(bauds), line, "baud", say("baud"));
  const addresses = field(input(VERBATIM), line, "addresses", say("addresses"), say("addresses_hint"));
  let listed = "";

  function pick() {
    line.picked = "yes";
    ask();
  }

  function ask() {
    const isNetwork = line.via.endsWith("://");
    const hint = line.via === "rtu+tcp://" ? say("host_hint") : undefined;
    place.replaceChildren();
    if (isNetwork) place.append(field(input({ ...NEEDED, inputmode: "url", placeholder: "192.168.1.50:502" }), line, "host", say("host"), hint));
    if (line.via === "path") place.append(field(input({ ...NEEDED, placeholder: "/dev/ttyAMA0" }), line, "path", say("path")));
    baud.hidden = isNetwork;
  }

  /** An adapter may be plugged in while this step is open. */
  function refresh() {
    const { ports } = setup.state;
    if (listed === JSON.stringify(ports)) return;
    listed = JSON.stringify(ports);
    const others = { "rtu+tcp://": "via_converter", "tcp://": "via_modbus_tcp", path: "via_path" };
    ways.replaceChildren(
      ...ports.map((path) => option(path, path.replace("/dev/serial/by-id/", ""))),
      ...Object.entries(others).map(([via, key]) => option(via, say(key))),
    );
    const isSettled = (line.picked || line.host) && (ports.includes(line.via) || line.via in others);
    ways.value = line.via = isSettled ? line.via : ways.options[0].value;
    none.hidden = ports.length > 0;
    ask();
  }

  const more = h("details", h("summary", say("more")), h("div.stack", addresses, baud));
  more.toggleAttribute("open", setup.state.scan.state !== "idle");
  const resume = having(h("button", say("resume")), { type: "button" });
  resume.addEventListener("click", () => setup.go("scan"));
  resume.hidden = setup.state.scan.state !== "running" && !setup.state.scan.found.length;
  const panel = h("div.panel.stack", field(ways, line, "via", say("port")), place, more);
  return {
    body: [h("p", say("port_lead")), none, panel, h("p.soft", say("port_master")), resume],
    forward: { words: "scan", act: setup.scan, refusal: refusal("scan_refused") },
    refresh,
  };
}

/** @param {import("./setup.js").Scan} scan @returns {Child[]} */
function progress({ state, line, done, total, error, advice, found }) {
  if (state === "failed") return [note("shutdown", say("scan_failed"), error), h("p", say("scan_failed_advice"))];
  if (state === "done" && !found.length) {
    const things = ["power", "swap", "terminals", "menu", "master"].map((key) => h("li", say(`advice_${key}`)));
    return [note("warning", say("scan_empty")), h("ol", things), details(advice)];
  }
  const bar = having(h("progress"), { "aria-label": say("scan_title"), ...(total ? { value: done, max: total } : {}) });
  return [bar, h("div", h("p", total ? say("scan_progress", done, total) : say("working")), h("p.soft", line)), h("p.soft", say("scan_slow"))];
}

/** @param {Setup} setup @returns {View} */
function scan(setup) {
  const live = h("div.stack");
  const act = () => (setup.typed.line.via ? setup.scan() : setup.go("port"));
  return {
    body: [live],
    forward: { words: "scan_again", act, refusal: refusal("scan_refused") },
    refresh: () => patch(live, h("div", progress(setup.state.scan))),
  };
}

/** One controller's card. @param {Setup} setup @param {import("./setup.js").Found} found @param {() => void} changed */
function controller(setup, { address, profile, others, unsure }, changed) {
  const set = (setup.typed.sets[address] ??= { profile });
  const likely = [profile, ...others];
  const unlikely = setup.state.models.map((model) => model.profile).filter((each) => !likely.includes(each));
  const group = (/** @type {string} */ key, /** @type {string[]} */ profiles) =>
    having(h("optgroup", profiles.map((each) => option(each, setup.model(each).name))), { label: say(key) });
  const models = select([group("likely", likely), group("unlikely", unlikely), option("", say("leave_out"))], changed);
  const [status, live] = [h("div.pills"), h("div.stack")];
  const card = h(
    "section.panel.stack",
    h("div.head", h("h2", say("address", address)), status),
    (unsure || others.length > 0) && note("warning", say("unsure"), unsure),
    field(models, set, "profile", say("model")),
    live,
  );

  function refresh() {
    // What was read as another model must not pass for this one's.
    const given = setup.state.readings[address];
    const { error = null, rows = [], alarms = [] } = given?.profile === set.profile ? given : {};
    const word = !set.profile ? "left_out" : rows.length ? "live" : error ? "silent" : "waiting";
    patch(status, h("div", pill(say(word), word === "live" ? "ok" : word === "silent" ? "warning" : "")));
    patch(live, h(
      "div",
      error && note("warning", say("unread"), error),
      alarms.length > 0 && h("ul.alarms", alarms.map((label) => h("li.alarm.warning", label))),
      rows.length > 0 && h("dl.rows", rows.map(({ label, value }) => pair(label, value))),
    ));
  }
  return { card: having(card, { "data-address": address }), refresh };
}

/** @param {Setup} setup @returns {View} */
function readings(setup) {
  const outcome = having(h("div.outcome"), { role: "alert" });
  const cards = setup.state.scan.found.map((found) => controller(setup, found, changed));
  const refresh = () => cards.forEach((card) => card.refresh());

  function changed() {
    refresh();
    outcome.replaceChildren();
    setup.watch().catch((error) => outcome.replaceChildren(refusal("watch_refused")(error)));
  }

  function act() {
    if (!setup.answers().devices.length) throw new Error();
    setup.go("names");
  }

  const units = field(select(["metric", "us"].map((key) => option(key, say(key))), changed), setup.typed.top, "units", say("units"));
  return {
    body: [h("p", say("readings_lead")), ...cards.map(({ card }) => card), units, outcome, details(setup.state.scan.advice)],
    forward: { words: "they_match", act, refusal: refusal("none_chosen") },
    refresh,
  };
}

/** @param {Setup} setup @returns {View} */
function names({ typed, answers, model, go }) {
  const cards = answers().devices.map(({ address, profile }) => {
    const [set, { name, kind, standards }] = [typed.sets[address], model(profile)];
    if (!standards.includes(set.routine_test)) set.routine_test = "";
    const tests = select([option("", say("no_test")), ...standards.map((key) => option(key, say(key)))]);
    const power = input({ type: "number", inputmode: "decimal", min: 0.1, step: "any" });
    const card = h(
      "section.panel.stack",
      h("div", h("h2", say("address", address)), h("p.soft", name)),
      field(input({}), set, "label", say("label")),
      standards.length > 0 && field(tests, set, "routine_test", say("routine_test"), say("test_hint")),
      kind === "genset" && field(power, set, "rated_power", say("rated_power"), say("power_hint")),
    );
    return having(card, { "data-address": address });
  });
  return {
    body: [field(input({ placeholder: say("site_example") }), typed.top, "site", say("site"), say("site_hint")), ...cards],
    forward: { words: "next", act: () => go("tell") },
  };
}

/** A panel with a button that tries what is in it. @param {Setup} setup @param {"broker" | "notify"} what @param {...Child} children */
function trial(setup, what, ...children) {
  const [button, outcome] = [having(h("button", say(`try_${what}`)), { type: "button" }), having(h("div.outcome"), { role: "status" })];
  const panel = h("section.panel.stack", h("h2", say(what)), children, button, outcome);
  let edits = 0;
  // An answer holds only for what was tried.
  panel.addEventListener("input", () => {
    edits += 1;
    outcome.replaceChildren();
  });
  button.addEventListener("click", async () => {
    if (![...panel.querySelectorAll("input")].every((each) => each.reportValidity())) return;
    const before = edits;
    button.toggleAttribute("disabled", true);
    outcome.replaceChildren(note("", say("working")));
    const answer = await setup.attempt(what).then((words) => note("ok", say(`${what}_ok`), words), refusal(`${what}_failed`));
    button.toggleAttribute("disabled", false);
    if (before !== edits) return;
    outcome.replaceChildren(answer);
    outcome.scrollIntoView({ block: "nearest" });
  });
  return { panel, button };
}

/** @param {Setup} setup @returns {View} */
function tell(setup) {
  const { top, broker, channels } = setup.typed;
  const place = h("div.stack");
  const types = select([option("", say("no_channel")), ...Object.keys(CHANNELS).map((type) => option(type, say(type)))], ask);
  const notify = trial(setup, "notify", field(types, top, "type", say("type"), say("not_a_circuit")), place);

  function ask() {
    const { type } = top;
    const own = Object.entries(CHANNELS[type] ?? {}).map(([key, attributes]) => {
      const [name, hint] = [`${type}_${key}`, `${type}_${key}_hint`];
      const label = "required" in attributes ? say(name) : optional(name);
      return field(input(attributes), (channels[type] ??= {}), key, label, knows(hint) ? say(hint) : undefined);
    });
    place.replaceChildren(...own);
    notify.button.hidden = !type;
  }

  const address = input({ ...VERBATIM, inputmode: "url", placeholder: "mqtt://192.168.1.10" });
  const login = h(
    "div.stack",
    field(input(VERBATIM), broker, "username", optional("broker_username")),
    field(input(SECRET), broker, "password", optional("broker_password")),
  );
  const hint = say(setup.state.ingress ? "broker_hint_ingress" : "broker_hint");
  const mqtt = trial(setup, "broker", field(address, broker, "url", say("broker_url"), hint), login);
  const unfold = () => (login.hidden = mqtt.button.hidden = !broker.url);
  address.addEventListener("input", unfold);
  unfold();
  ask();
  return { body: [h("p", say("tell_lead")), notify.panel, mqtt.panel], forward: { words: "next", act: () => setup.go("save") } };
}

/** @param {Setup} setup @returns {View} */
function save(setup) {
  const { top } = setup.typed;
  const { ingress } = setup.state;
  const { site, devices, broker, notify } = setup.answers();
  const sets = devices.map(({ address, profile, label, routine_test }) =>
    pair(label ?? say("address", address), [setup.model(profile).name, routine_test && h("p.soft", say(routine_test))]),
  );
  const summary = h(
    "dl.rows",
    sets,
    pair(say("notify"), say(notify?.type ?? "none")),
    // An address may have a login in it.
    pair(say("broker"), broker?.url.replace(/\/\/.*@/, "//") ?? say(ingress ? "own_broker" : "none")),
  );

  function act() {
    if (!ingress && top.password !== top.again) throw new Error(say("passwords_differ"));
    return setup.save();
  }

  return {
    body: [
      h("section.panel.stack", site && h("h2", site), summary),
      !ingress && field(input({ ...SECRET, required: "", minlength: 8 }), top, "password", say("password"), say("password_hint")),
      !ingress && field(input({ ...SECRET, required: "" }), top, "again", say("password_again")),
      h("p.soft", say("read_only")),
    ],
    forward: { words: "save", act, refusal: refusal("save_failed") },
  };
}

/** @param {Setup} setup @returns {View} */
function saved({ state }) {
  const slow = having(note("warning", say("slow_start")), { hidden: "" });
  setTimeout(() => (slow.hidden = false), 30_000);
  return { body: [note("ok", say("starting")), having(h("progress"), { "aria-label": say("working") }), !state.ingress && h("p", say("log_in")), slow] };
}

export const STEPS = { code, port, scan, readings, names, tell, save, saved };
