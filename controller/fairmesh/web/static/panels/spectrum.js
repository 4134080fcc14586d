// Which channels each node has now. The nodes that lost one last come first.

import { lastLossS, lossesByNode, matchingNodes, RECENT_S } from "../data/nodes.js";
import { store, watchMesh } from "../data/store.js";
import { paintChannel } from "../widgets/channels.js";
import { byId, element, font, onResize, ranges, setText, surface } from "../widgets/dom.js";
import { List } from "../widgets/list.js";

const ROW_PX = 18;
const WIDEST_CELL_PX = 56;

const axis = byId("channel-axis");
let widthPx = 0;

const cellPx = () => Math.min(WIDEST_CELL_PX, widthPx / store.mesh.channels.length);
const lossesOf = (node) => lossesByNode(store.spectrum).get(node.id) ?? [];

function paintNode(canvas, node) {
  const { pen, height } = surface(canvas, widthPx, ROW_PX);
  const { colours } = store;
  const cell = cellPx();
  pen.fillStyle = colours.muted;
  if (!node.up) return pen.fillText("unknown while it is down", 2, height / 2);
  const [free, taken] = [new Set(node.free_channels), new Set(node.taken_channels)];
  const recent = lossesOf(node).filter(({ witnessed, fromS }) => witnessed && store.state.now_s - fromS < RECENT_S);
  store.mesh.channels.forEach(({ id }, at) => {
    const [x, y, arm] = [(at + 0.5) * cell, height / 2, Math.min(3.5, cell / 3)];
    pen.globalAlpha = store.channel == null || store.channel === id ? 1 : 0.25;
    pen.beginPath();
    if (taken.has(id)) {
      const boxed = recent.some(({ channel }) => channel === id);
      pen.fillStyle = colours.bad;
      if (boxed) pen.fillRect(at * cell, 1, Math.max(1, cell - 1), height - 2);
      for (const slope of [-1, 1]) {
        pen.moveTo(x - arm, y - slope * arm);
        pen.lineTo(x + arm, y + slope * arm);
      }
      Object.assign(pen, { strokeStyle: boxed ? colours.panel : colours.bad, lineWidth: 2 });
    } else if (free.has(id)) {
      pen.arc(x, y, arm * 0.8, 0, 2 * Math.PI);
      Object.assign(pen, { strokeStyle: colours.link, lineWidth: 1 });
    }
    pen.stroke();
  });
}

const list = new List(byId("spectrum-list"), {
  rowClass: "spectrum-row",
  rowHeight: ROW_PX,
  create: () => [element("span"), element("canvas")],
  fill([name, canvas], node) {
    setText(name, node.id);
    paintNode(canvas, node);
    return `${node.id}: ${node.up ? `free ${ranges(node.free_channels)}; taken ${ranges(node.taken_channels)}` : "down"}`;
  },
});

function paintAxis() {
  const { pen, height } = surface(axis);
  const { channels } = store.mesh;
  const cell = cellPx();
  Object.assign(pen, { font: font(9), textAlign: "center", fillStyle: store.colours.ink });
  const step = Math.ceil((pen.measureText(channels.at(-1)?.id).width + 1) / cell);
  channels.forEach(({ id }, at) => {
    if (cell > 30) return paintChannel(pen, id, at * cell, 3, cell - 1, height - 6, String(id));
    paintChannel(pen, id, at * cell, height - 5, Math.max(1, cell - 1), 5);
    if (at % step === 0) pen.fillText(id, (at + 0.5) * cell, height / 2 - 1);
  });
}

function draw() {
  if (!store.mesh) return;
  widthPx = axis.clientWidth;
  paintAxis();
  const ranked = matchingNodes().map((node) => ({ node, lastS: lastLossS(lossesOf(node).filter(({ channel }) => node.taken_channels.includes(channel))) }));
  // Whole seconds, so that nodes which one primary user reached stay in the order of their names.
  ranked.sort((a, b) => Math.round(b.lastS - a.lastS) || b.node.taken_channels.length - a.node.taken_channels.length);
  list.show(ranked.map(({ node }) => node), "");
}

export function startSpectrum() {
  watchMesh(["nodes", "query", "channel", "colours"], draw);
  onResize(axis, draw);
}
