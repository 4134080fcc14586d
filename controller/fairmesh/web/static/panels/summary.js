// The row of headline figures.

import { lastTaken, RECENT_S, VERDICTS, worstFirst } from "../data/nodes.js";
import { store, watchMesh } from "../data/store.js";
import { byId, counted, duration, element, fixed, mbps, NONE, percent, setChildren, setText, setTone } from "../widgets/dom.js";

const STATUS_WORDS = { optimal: "proven optimal", time_limit: "search cut short", heuristic: "no proof" };

const names = (nodes) => nodes.slice(0, 8).map(({ id }) => id).join(", ") + (nodes.length > 8 ? ", …" : "");

function starvedTile(nodes) {
  const starved = nodes.filter((node) => node.starved).sort(worstFirst);
  if (!store.state.plan) return { figure: NONE, detail: "no plan yet" };
  if (starved.length) return { figure: `▲ ${counted(starved.length, "router")}`, detail: names(starved), tone: "bad" };
  return { figure: "None", detail: `of ${counted(nodes.filter((node) => !node.gateway).length, "router")}` };
}

function planTile(key, write, unit = "") {
  const { plan, delivered } = store.state;
  return {
    figure: plan ? write(plan[key]) + unit : NONE,
    detail: delivered ? `${write(delivered[key])} delivered` : "delivery is not measured",
  };
}

function gapTile({ plan }) {
  if (plan?.gap == null) return { figure: NONE, detail: plan ? "no bound is proven" : "no plan yet" };
  const ideal = plan.status === "optimal" || plan.ideal_gap == null ? STATUS_WORDS[plan.status] : `within ${percent(plan.ideal_gap)}`;
  return {
    figure: percent(plan.gap),
    detail: `ideal: ${ideal}`,
    hint: `The frame against a proven ceiling of ${mbps(plan.bound_mbps)} Mb/s. Guard times and whole slots are part of the gap.`,
  };
}

function takenTile() {
  const last = lastTaken(store.spectrum);
  if (!last) return { figure: "None", detail: "while watching" };
  const agoS = store.state.now_s - last.atS;
  return {
    figure: `Channel ${last.channel}`,
    detail: `${duration(agoS)} ago, ${last.nodes.length ? `at ${counted(last.nodes.length, "node")}` : "free again"}`,
    tone: agoS < RECENT_S && last.nodes.length ? "bad" : undefined,
  };
}

function upTile(nodes) {
  const down = nodes.filter((node) => node.verdict === VERDICTS.down);
  const troubled = nodes.filter((node) => node.trouble).length;
  const figure = `${nodes.length - down.length} of ${nodes.length}`;
  if (down.length) return { figure, detail: `✕ ${names(down)}`, tone: "bad" };
  return { figure, detail: troubled ? `◆ ${troubled} in trouble` : "none in trouble" };
}

function draw() {
  const nodes = [...store.nodes.values()];
  const tiles = Object.entries({
    Starved: starvedTile(nodes),
    "Minimum, planned": planTile("min_mbps", mbps, " Mb/s"),
    "Total, planned": planTile("total_mbps", mbps, " Mb/s"),
    "Jain's index, planned": planTile("jain_index", (index) => fixed(index, 3)),
    "Proven gap": gapTile(store.state),
    "Last taken": takenTile(),
    "Nodes up": upTile(nodes),
  });
  const create = ([name]) => element("div", "", element("dt", "", name), element("dd", "figure"), element("dd", "detail"));
  setChildren(byId("summary"), tiles, ([name]) => name, create, (tile, [, { figure, detail, tone, hint }]) => {
    setTone(tile, tone);
    setText(tile.children[1], figure);
    setText(tile.children[2], detail);
    tile.title = hint ?? detail;
  });
}

export const startSummary = () => watchMesh(["state"], draw);
