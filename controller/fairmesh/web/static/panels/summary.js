// The row of headline figures.

import { lastTaken, RECENT_S, VERDICTS, worstFirst } from "../data/nodes.js";
import { store, watchMesh } from "../data/store.js";
import { byId, counted, duration, element, fixed, mbps, NONE, percent, setChildren, setText, setTone, share } from "../widgets/dom.js";

const STATUS_WORDS = { optimal: "optimal", time_limit: "cut short", heuristic: "heuristic" };

const names = (nodes) => nodes.slice(0, 8).map(({ id }) => id).join(", ") + (nodes.length > 8 ? ` and ${nodes.length - 8} more` : "");

function starvedTile(nodes) {
  const starved = nodes.filter((node) => node.starved).sort(worstFirst);
  if (!store.state.plan) return { figure: NONE, detail: "no plan yet" };
  if (starved.length) return { figure: `▲ ${counted(starved.length, "router")}`, detail: names(starved), tone: "bad" };
  return { figure: "None", detail: `of ${counted(nodes.filter((node) => !node.gateway).length, "router")}` };
}

/** Both figures are over the same routers, and the tile says so if those are not all. */
function planTile(key, write, unit = "") {
  const { plan, compared } = store.state;
  if (!compared) return { figure: plan ? write(plan[key]) + unit : NONE, detail: "delivery is not measured" };
  const routers = [...store.nodes.values()].filter((node) => !node.gateway).length;
  const some = compared.routers < routers ? `; ${compared.routers} of ${routers}` : "";
  return {
    figure: write(compared.planned[key]) + unit,
    detail: `${write(compared.delivered[key])} delivered${some}`,
    hint: `Both figures are over the ${counted(compared.routers, "router")} that the plan reaches and that are measured.`,
  };
}

/** The proof is about the ideal time shares, so what slots cost is a figure apart. */
function gapTile({ plan }) {
  if (plan?.ideal_gap == null) return { figure: NONE, detail: plan ? "no bound is proven" : "no plan yet" };
  const cost = Math.max(0, 1 - (1 - plan.gap) / (1 - plan.ideal_gap || 1));
  return {
    figure: percent(plan.ideal_gap),
    detail: `${STATUS_WORDS[plan.status]}; slots cost ${share(cost)}`,
    hint: `The ideal time shares against a proven ceiling of ${mbps(plan.bound_mbps)} Mb/s. Guard times and whole slots then cost the frame ${share(cost)} of the ideal.`,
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
