// Each channel over time: how many nodes lacked it, or whether the chosen node did.

import { lastLossS, lossesByChannel } from "../data/nodes.js";
import { remembered, store, watchMesh } from "../data/store.js";
import { paintChannel } from "../widgets/channels.js";
import { byId, counted, duration, element, onResize, setText, surface } from "../widgets/dom.js";
import { List } from "../widgets/list.js";

const ROW_PX = 18;
const SPANS_S = [30, 60, 240, 600];
const TICKS = 2;

const axis = byId("time-axis");
let widthPx = 0;
let spanS = SPANS_S[0];

const firstHeardS = remembered((spectrum) =>
  Object.values(spectrum.nodes).reduce((first, changes) => Math.min(first, changes[0]?.at_s ?? Infinity), Infinity),
);

/** Counts the losses that overlap each pixel's interval. */
function counts(losses) {
  const steps = new Int32Array(widthPx + 1);
  const pixel = (atS) => Math.max(0, Math.min(widthPx, widthPx * (1 - (store.state.now_s - atS) / spanS)));
  for (const { fromS, untilS } of losses) {
    steps[Math.floor(pixel(fromS))] += 1;
    steps[Math.ceil(pixel(untilS))] -= 1;
  }
  let count = 0;
  return steps.slice(0, widthPx).map((step) => (count += step));
}

let tallest = 1;
let outages = [];

const list = new List(byId("timeline-list"), {
  rowClass: "timeline-row",
  rowHeight: ROW_PX,
  picks: "channel",
  create: () => [element("span"), element("canvas"), element("span", "number")],
  fill([name, canvas, now], { id, losses, lacking, history }) {
    const { pen, width, height } = surface(canvas, widthPx, ROW_PX);
    pen.fillStyle = store.colours.line;
    pen.fillRect(width, height - 2, -width * Math.min(1, (store.state.now_s - firstHeardS(store.spectrum)) / spanS), 1);
    for (let from = 0, x = 1; x <= width; x++) {
      if (history[x] === history[from]) continue;
      const barPx = Math.max(3, ((height - 4) * history[from]) / tallest);
      if (history[from]) paintChannel(pen, id, from, height - 2 - barPx, x - from, barPx);
      from = x;
    }
    pen.fillStyle = store.colours.link;
    for (let x = 0; x < width; x += 4) if (outages[x]) pen.fillRect(x, height / 2, 2, 2);
    const state = outages.at(-1) ? "unknown" : !lacking ? "free" : store.chosen == null ? `✕ ${lacking}` : "✕ taken";
    setText(name, `Channel ${id}`);
    setText(now, state, lacking ? "bad" : undefined);
    const agoS = store.state.now_s - lastLossS(losses);
    const last = losses.some(({ witnessed }) => witnessed) ? `, last taken ${duration(agoS)} ago` : "";
    const where = store.chosen ?? (lacking ? counted(lacking, "node") : "every node");
    return `Channel ${id}: ${lacking ? "taken" : state} at ${where}${last}`;
  },
});

/** The intervals in which the chosen node was down. They are dotted, so that they do not look free. */
function outagesOf(node) {
  const changes = Object.hasOwn(store.spectrum.nodes, node) ? store.spectrum.nodes[node] : [];
  return changes.flatMap(({ at_s: fromS, taken_channels: taken }, at) => (taken ? [] : { fromS, untilS: changes[at + 1]?.at_s ?? Infinity }));
}

function paintAxis() {
  const { pen, width, height } = surface(axis);
  pen.fillStyle = store.colours.muted;
  for (let tick = 0; tick < TICKS; tick++) {
    const x = (tick * width) / TICKS;
    pen.fillRect(x, height / 2 - 4, 1, height);
    pen.fillText(`${duration(spanS * (1 - tick / TICKS))} ago`, x + 4, height / 2);
  }
}

function draw() {
  if (!store.mesh) return;
  const { spectrum, chosen, state } = store;
  widthPx = axis.clientWidth;
  spanS = SPANS_S.find((span) => span >= state.now_s - firstHeardS(spectrum)) ?? SPANS_S.at(-1);
  const rows = store.mesh.channels.map(({ id }) => {
    const losses = (lossesByChannel(spectrum).get(id) ?? []).filter(({ node }) => chosen == null || node === chosen);
    const lacking = losses.filter(({ untilS }) => untilS === Infinity).length;
    return { id, losses, lacking, lastS: lastLossS(losses), history: counts(losses) };
  });
  outages = chosen == null ? [] : counts(outagesOf(chosen));
  tallest = rows.reduce((most, { history }) => Math.max(most, ...history), 1);
  setText(byId("timeline-title"), chosen == null ? "All nodes" : `At ${chosen}`);
  paintAxis();
  list.show(rows.sort((a, b) => b.lastS - a.lastS || b.lacking - a.lacking), "");
}

export function startTimeline() {
  watchMesh(["state", "chosen", "channel", "colours"], draw);
  onResize(axis, draw);
}
