// The frame: a row for each radio, a column for each slot, and a marker on the slot that is on the air.

import { matches } from "../data/nodes.js";
import { rate } from "../data/signals.js";
import { remembered, sharedTimeS, store, watchMesh } from "../data/store.js";
import { paintChannel } from "../widgets/channels.js";
import { byId, counted, element, onResize, ranges, roundStep, runsOf, setText, setUsable, surface } from "../widgets/dom.js";
import { List } from "../widgets/list.js";

const ROW_PX = 18;
const MIN_TURN_PX = 2;
const MIN_LABELLED_PX = 10;
const MIN_SLOTS_SHOWN = 10;
const MARKER_PAUSE_MS = matchMedia("(prefers-reduced-motion: reduce)").matches ? 1000 : 60;

const axis = byId("slot-axis");
const marker = byId("slot-marker");
const start = byId("frame-start");
let zoom = 1;
let view = { first: 0, count: 1, left: 0, width: 0 };

/** For each node, the turns of each of its radios that has any. */
const turnsByRadio = remembered((plan) => {
  const nodes = new Map();
  for (const { a, b, radio_a: radioA, radio_b: radioB, channel, mbps, slots } of plan.frame.turns) {
    for (const [node, radio, peer] of [[a, radioA, b], [b, radioB, a]]) {
      if (!nodes.has(node)) nodes.set(node, []);
      (nodes.get(node)[radio] ??= []).push({ peer, channel, mbps, slots });
    }
  }
  return nodes;
});

/** It is 0 if cells have no rates. */
const fastestMbps = remembered((plan) => plan.frame.turns.reduce((most, { mbps }) => Math.max(most, mbps ?? 0), 0));
const atRate = (mbps) => (mbps ? ` at ${rate(mbps)} Mb/s` : "");

const radiosOf = remembered((plan, mesh, _query) => {
  const nodes = [...store.nodes.values()].filter(matches).sort((a, b) => b.gateway - a.gateway);
  return nodes.flatMap(({ id, radios }) => {
    const turns = turnsByRadio(plan).get(id) ?? [];
    return Array.from({ length: Math.max(radios, turns.length) }, (_, radio) => ({ id, radio, turns: turns[radio] ?? [] }));
  });
});

function paintRadio(canvas, turns) {
  const { pen, width, height } = surface(canvas, view.width, ROW_PX);
  const slotPx = width / view.count;
  const blocks = (slots) =>
    runsOf(slots)
      .map(([first, last]) => [Math.max(0, first - view.first), Math.min(view.count, last + 1 - view.first)])
      .filter(([from, until]) => from < until)
      .map(([from, until]) => [from * slotPx, Math.max(1, (until - from) * slotPx - (slotPx > 3 ? 1 : 0))]);
  pen.fillStyle = store.colours.wash;
  pen.fillRect(0, 1, width, height - 2);
  pen.fillStyle = store.colours.muted;
  for (const [x, length] of blocks(store.plan.frame.quiet)) pen.fillRect(x, height / 2 - 1, length, 2);
  for (const { channel, peer, mbps, slots } of turns) {
    const tall = mbps ? Math.max(MIN_TURN_PX, ((height - 2) * mbps) / fastestMbps(store.plan)) : height - 2;
    const labels = [`${channel} · ${peer}${atRate(mbps)}`, `${channel} · ${peer}`].map((text) => [text, pen.measureText(text).width + 12]);
    for (const [x, length] of blocks(slots)) {
      const label = labels.find(([, px]) => length > px)?.[0] ?? String(channel);
      paintChannel(pen, channel, x, (height - tall) / 2, length, tall, tall < MIN_LABELLED_PX ? "" : label);
    }
  }
}

const list = new List(byId("frame-list"), {
  rowClass: "frame-row",
  rowHeight: ROW_PX,
  keyOf: ({ id, radio }) => `${radio} ${id}`,
  create: () => [element("span", "radio-name", element("span"), element("span", "muted")), element("canvas"), element("span", "muted")],
  fill([name, canvas, used], { id, radio, turns }) {
    setText(name.firstChild, id);
    setText(name.lastChild, String(radio));
    paintRadio(canvas, turns);
    setText(used, [...new Set(turns.map(({ channel }) => channel))].sort((a, b) => a - b).join(" ") || "idle");
    const lines = turns.map(({ channel, peer, mbps, slots }) => `channel ${channel} with ${peer}${atRate(mbps)} in slots ${ranges(slots)}`);
    return `${id}, radio ${radio}: ${lines.join("\n") || "idle"}`;
  },
});

function paintAxis() {
  const { pen, width, height } = surface(axis);
  const step = Math.max(1, roundStep((view.count * 44) / Math.max(1, width)));
  pen.fillStyle = store.colours.muted;
  for (let slot = Math.ceil(view.first / step) * step; slot < view.first + view.count; slot += step) {
    const x = ((slot - view.first) * width) / view.count;
    pen.fillRect(x, height / 2 - 4, 1, height);
    pen.fillText(slot, x + 4, height / 2);
  }
}

function draw() {
  const frame = store.plan?.frame;
  if (!frame) {
    setText(byId("frame-shape"), "");
    return list.show([], "No plan is in force yet.");
  }
  const maxZoom = Math.max(1, frame.slots / MIN_SLOTS_SHOWN);
  zoom = Math.max(1, Math.min(zoom, maxZoom));
  const count = Math.round(frame.slots / zoom);
  start.max = frame.slots - count;
  start.hidden = count === frame.slots;
  setUsable(byId("frame-out"), zoom > 1);
  setUsable(byId("frame-in"), zoom < maxZoom);
  view = { first: start.valueAsNumber, count, left: axis.offsetLeft, width: axis.clientWidth };
  const quiet = frame.quiet.length ? `, ${frame.quiet.length} quiet (—)` : "";
  const heights = fastestMbps(store.plan) ? `; full height is ${rate(fastestMbps(store.plan))} Mb/s` : "";
  setText(byId("frame-shape"), `${counted(frame.slots, "slot")} of ${frame.slot_us / 1000} ms${quiet}${heights}`);
  paintAxis();
  list.show(radiosOf(store.plan, store.mesh, store.query), "", true);
}

function moveMarker() {
  const frame = store.lost ? null : store.plan?.frame;
  const slot = frame && Math.floor((sharedTimeS() * 1e6) / frame.slot_us) % frame.slots;
  setText(byId("slot-now"), frame ? `slot ${slot}` : "");
  marker.hidden = !frame || slot < view.first || slot >= view.first + view.count;
  marker.style.width = `${view.width / view.count}px`;
  marker.style.translate = `${view.left + ((slot - view.first) * view.width) / view.count}px`;
}

export function startFrame() {
  watchMesh(["plan", "query", "channel", "colours"], draw);
  onResize(axis, draw);
  start.addEventListener("input", draw);
  for (const [id, factor] of [["frame-in", 2], ["frame-out", 0.5]]) {
    byId(id).addEventListener("click", () => {
      zoom *= factor;
      draw();
    });
  }
  setInterval(moveMarker, MARKER_PAUSE_MS);
}
