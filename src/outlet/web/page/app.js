// Asks the gateway every second, and shows the answer or, plainly, that there was none.

import { get } from "./gateway.js";
import { h, moment, patch } from "./parts.js";
import { drawTrend } from "./trend.js";
import { detail, home, summary } from "./views.js";
import { say } from "./words.js";

const [main, top, lost] = ["main", "summary", "lost"].map((id) => /** @type {HTMLElement} */ (document.getElementById(id)));
/** What changes seldom is asked for only this often, in milliseconds. */
const SELDOM = 4000;

/** @type {{id: string, at: number, parts: Record<string, any>}} */
let kept = { id: "", at: 0, parts: {} };
let heard = Date.now();
let round = 0;

/** @param {string} id */
async function details(id) {
  if (kept.id !== id || Date.now() > kept.at + SELDOM) {
    const fetched = ["info", "trends", "events", "runs", "services"].map(async (part) => {
      const answer = get(`devices/${id}/${part}`);
      return [part, await (part === "info" ? answer : answer.catch(() => null))];
    });
    kept = { id, at: Date.now(), parts: Object.fromEntries(await Promise.all(fetched)) };
  }
  return { ...kept.parts, device: await get(`devices/${id}`) };
}

async function refresh() {
  const [own, id] = [++round, location.hash.slice(2)];
  try {
    const overview = await get("overview");
    const brief = overview.devices.find((/** @type {{id: string}} */ device) => device.id === id);
    const more = brief ? await details(id) : {};
    if (own !== round) return;
    document.documentElement.lang = overview.language;
    document.documentElement.dataset.units = overview.units;
    document.title = `${brief?.label ?? overview.site} · genset2mqtt`;
    patch(top, summary(overview));
    patch(main, id ? detail(brief, more) : home(overview));
    drawTrend();
    heard = Date.now();
    lost.hidden = true;
  } catch {
    if (own !== round) return;
    patch(top, h("div"));
    patch(lost, h("div", `${say("lost")} `, moment(heard, true)));
    lost.hidden = false;
  }
  document.body.classList.toggle("cut-off", !lost.hidden);
  setTimeout(() => own === round && refresh(), 1000);
}

addEventListener("hashchange", () => {
  scrollTo(0, 0);
  refresh();
});
// A sleeping phone's timers stand still, and its page must not wake looking current.
document.addEventListener("visibilitychange", () => {
  document.body.classList.toggle("cut-off", Date.now() > heard + 5000);
  refresh();
});
refresh();
