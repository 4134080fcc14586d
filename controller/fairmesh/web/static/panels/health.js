// Leases and clocks, and what has happened lately.

import { matchingNodes, VERDICTS } from "../data/nodes.js";
import { store, watchMesh } from "../data/store.js";
import { byId, counted, element, fixed, milliseconds, NONE, setChildren, setText } from "../widgets/dom.js";
import { List } from "../widgets/list.js";

const LEVELS = { info: {}, warning: { sign: "◆ ", tone: "warn" }, error: { sign: "✕ ", tone: "bad" } };

const leaseIsLow = (node) => node.lease_left_s != null && node.lease_left_s < store.state.lease_s / 3;
const clockIsPoor = (node) => node.clock_uncertainty_s * 1e6 > (store.plan?.frame.guard_us ?? Infinity) / 2;

function concern(node) {
  if (node.verdict === VERDICTS.down) return VERDICTS.down;
  return node.trouble || leaseIsLow(node) || clockIsPoor(node) ? VERDICTS.trouble : VERDICTS.fine;
}

const list = new List(byId("health-list"), {
  rowClass: "health-row",
  rowHeight: 18,
  create: () => [element("span"), element("span", "number"), element("span", "number"), element("span", "number")],
  fill([name, lease, clock, epoch], node) {
    const { sign, tone } = concern(node);
    const flag = (cell, text, poor) => setText(cell, poor ? `! ${text}` : text, poor ? "warn" : undefined);
    setText(name, `${sign} ${node.id}`.trim(), tone);
    flag(lease, fixed(node.lease_left_s, 1), leaseIsLow(node));
    flag(clock, milliseconds(node.clock_uncertainty_s), clockIsPoor(node));
    setText(epoch, String(node.epoch ?? NONE));
    const figures = `lease ${lease.textContent} s, clock ± ${clock.textContent} ms, epoch ${epoch.textContent}`;
    return `${node.id}: ${node.trouble ?? "up"}; ${figures}`;
  },
});

function eventRow({ at_s: atS, level, text }) {
  const { sign = "", tone } = LEVELS[level];
  const time = new Date(Date.now() - 1000 * (store.state.now_s - atS)).toLocaleTimeString("en-GB");
  const words = element("span");
  setText(words, sign + text, tone);
  return element("li", "", element("time", "muted number", time), words);
}

function draw() {
  const { events, emulation } = store.state;
  list.show(matchingNodes().sort((a, b) => concern(a).rank - concern(b).rank), "");
  setChildren(byId("events"), events.toReversed(), (event) => `${event.number} ${event.at_s}`, eventRow);
  const safety = emulation && `${counted(emulation.collisions, "collision")}, exposure ${Math.ceil(emulation.longest_exposure_s * 1000)} ms`;
  setText(byId("safety"), safety ?? `leases of ${store.state.lease_s} s`, emulation?.collisions ? "bad" : undefined);
}

export const startHealth = () => watchMesh(["state", "query"], draw);
