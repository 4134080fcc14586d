// One node in words: why it gets no more, and its routes. Until one is chosen, it is the router that is worst off.

import { read } from "../data/api.js";
import { channelsText, verdictText } from "../data/nodes.js";
import { decibels, ratesText, tightestFirst } from "../data/signals.js";
import { store, watchMesh } from "../data/store.js";
import { byId, counted, element, mbps, ranges, setChildren, setText } from "../widgets/dom.js";
import { placeUser, switchNode } from "./emulation.js";

// Explaining a large plan takes seconds, so it is skipped until asked for, and for nodes only stepped past.
const MAX_NODES_UNASKED = 100;
const SETTLE_MS = 200;
const RETRY_MS = 5000;

let shown = null;
let explanation = { node: null, revision: null, text: "" };
let explaining = false;

async function explain() {
  explaining = true;
  await new Promise((resolve) => setTimeout(resolve, SETTLE_MS));
  const [node, revision] = [shown?.id, store.plan?.revision];
  try {
    if (node != null) {
      const { reasons } = await read(`explanation?${new URLSearchParams({ node })}`);
      explanation = { node, revision, text: reasons.join("\n") };
    }
  } catch (error) {
    explanation = { node, revision, text: `Not known: ${error.message}`, retryMs: performance.now() + RETRY_MS };
  }
  explaining = false;
  draw();
}

function why(node) {
  if (node.gateway || !store.plan) return null;
  const known = explanation.node === node.id;
  const current = known && explanation.revision === store.plan.revision && !(performance.now() > explanation.retryMs);
  if (!current && store.chosen == null && !node.starved && store.nodes.size > MAX_NODES_UNASKED) return "Choose it to see them.";
  const wanted = store.chosen != null || !store.state.planning;
  if (!current && wanted && !explaining && !store.lost) explain();
  return current ? explanation.text : "Working it out…";
}

function routes(node) {
  const all = store.plan?.routes ?? {};
  if (node.gateway) {
    const ending = Object.values(all).flat().filter(({ path }) => path.at(-1) === node.id);
    const total = ending.reduce((sum, route) => sum + route.mbps, 0);
    return `${mbps(total)} Mb/s from ${counted(new Set(ending.map(({ path }) => path[0])).size, "router")} end here`;
  }
  const own = Object.hasOwn(all, node.id) ? all[node.id] : [];
  return own.map((route) => `${route.path.join(" → ")}: ${mbps(route.mbps)} Mb/s`).join("\n") || (node.starved ? null : "none");
}

function links({ id }) {
  const own = store.links.links.filter(({ a, b }) => a === id || b === id);
  return own.map((link) => `${link.a === id ? link.b : link.a}: ${link.alarm ? `! ${link.alarm}; ` : ""}${channelsText(link)}`).join("\n");
}

function signals({ id }) {
  const lines = tightestFirst(store.links).filter(({ a, b }) => a === id || b === id).map((link) => {
    const measured = link.signal_dbm == null ? "" : ` (${decibels(link.signal_dbm)} measured)`;
    return `${link.a === id ? link.b : link.a}: ${decibels(link.planned_signal_dbm)} dBm${measured}, margin ${decibels(link.margin_db)} dB; ${ratesText(link)}`;
  });
  return lines.join("\n");
}

function facts(node) {
  const delivered = node.delivered_mbps == null ? ", unmeasured" : `, ${mbps(node.delivered_mbps)} delivered`;
  return Object.entries({
    Label: node.label,
    State: node.switched_off ? "switched off" : node.trouble,
    Alarm: node.alarm && `${node.alarm.name}: ${node.alarm.text}`,
    Why: node.starved && !node.alarm && why(node),
    Routes: routes(node),
    Limits: (!node.starved || node.alarm) && why(node),
    Bandwidth: !node.gateway && `${mbps(node.planned_mbps)} Mb/s planned${delivered}`,
    Traffic: node.offered_mbps != null && `${mbps(node.offered_mbps)} Mb/s offered, ${mbps(node.dropped_mbps)} dropped; ${mbps(node.queued_mbit)} Mbit queued`,
    Counters: node.up && !node.measured && "unmeasured: its agent reports none",
    Links: links(node),
    Signals: signals(node),
    Channels: node.up && `free ${ranges(node.free_channels)}; taken ${ranges(node.taken_channels)}`,
  }).filter(([, text]) => text);
}

function worstOff() {
  const routers = [...store.nodes.values()].filter((node) => !node.gateway);
  // Use only the plan, since measurements would change the answer with every poll.
  return routers.reduce((worst, node) => (node.planned_mbps < worst.planned_mbps ? node : worst), routers[0]);
}

function draw() {
  const chosen = store.nodes.get(store.chosen);
  shown = chosen ?? worstOff();
  setText(byId("node-title"), shown?.id ?? "Node");
  const role = chosen ? (chosen.gateway ? "gateway" : "router") : "gets the least";
  setText(byId("node-verdict"), shown ? verdictText(shown) || role : "", shown?.verdict.tone);
  // Only a chosen node can be acted on, since the one that is worst off may change under the pointer.
  byId("node-take").hidden = byId("node-power").hidden = !chosen || !store.state.emulation;
  setText(byId("node-take"), `Take channel ${byId("user-channel").value}`);
  setText(byId("node-power"), chosen?.switched_off ? "Restore" : "Fail");
  const create = ([name]) => element("div", "", element("dt", "", name), element("dd"));
  setChildren(byId("node-facts"), shown ? facts(shown) : [], ([name]) => name, create, (row, [, text]) =>
    setChildren(row.lastChild, text.split("\n"), (line) => line, (line) => element("p", "", line)),
  );
}

export function startNode() {
  watchMesh(["nodes", "chosen", "channel"], draw);
  byId("node-take").addEventListener("click", () => placeUser({ node: store.chosen }));
  byId("node-power").addEventListener("click", () => switchNode(store.chosen));
}
