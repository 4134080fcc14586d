// Paints the map, from the back to the front.

import { changeText, changeTone, lastTaken, matches, previewed, VERDICTS } from "../data/nodes.js";
import { shadedLinks } from "../data/signals.js";
import { remembered, store } from "../data/store.js";
import { channelColour } from "../widgets/channels.js";
import { font, mbps, roundStep, shortened, surface } from "../widgets/dom.js";
import { drawKey, Labels, paintAlarm, paintLoss, paintNode, paintRing, paintUser } from "./marks.js";

const MAX_IDLE_LINKS = 2500;
const MAX_REACHES = 3;
const MAX_LABELS = 80;
const MAX_URGENT_LABELS = 15;
const LONGEST_NAME = 30;
const MIN_LABELLED_LINK_PX = 45;
const MIN_CHANGE_LABELLED = 0.05;

const heaviestMbps = remembered((plan) => plan?.links.reduce((most, link) => Math.max(most, link.mbps), 0) ?? 0);

function line(pen, from, to) {
  pen.moveTo(from.x, from.y);
  pen.lineTo(to.x, to.y);
}

function paintReaches({ pen, camera, users }) {
  for (const user of users.filter(({ active, range_m: rangeM }) => active && rangeM)) {
    if (users.length > MAX_REACHES && !user.removable && user.channel !== store.channel) continue;
    paintRing(pen, user.point, user.range_m * camera.scale, channelColour(user.channel), 1.5, [6, 4]);
    Object.assign(pen, { fillStyle: channelColour(user.channel), globalAlpha: 0.13 }).fill();
    pen.globalAlpha = 1;
  }
}

function paintLinks({ pen, camera, points, radius, planned, shaded }) {
  const inView = (ends) => ends.every(Boolean) && ends.some((end) => camera.shows(end));
  const idle = store.mesh.links.map((ends) => ends.map((id) => points.get(id))).filter(inView);
  pen.lineCap = "round";
  if (idle.length <= MAX_IDLE_LINKS || !store.plan) {
    pen.beginPath();
    for (const ends of idle) line(pen, ...ends);
    Object.assign(pen, { strokeStyle: store.colours.line, lineWidth: idle.length < 100 ? 1.25 : 0.75 }).stroke();
  }
  for (const { ends, shade } of shaded?.toReversed() ?? []) {
    pen.beginPath();
    line(pen, ...ends);
    Object.assign(pen, { strokeStyle: shade, lineWidth: 1.5 + 0.3 * radius }).stroke();
  }
  pen.strokeStyle = store.colours.link;
  for (const { ends, rate } of shaded ? [] : planned) {
    pen.beginPath();
    line(pen, ...ends);
    pen.lineWidth = 0.8 + (1.1 * radius * rate) / heaviestMbps(store.plan);
    pen.stroke();
  }
}

function paintMarkedLinks({ pen, points }) {
  const placed = (ends) => ends.length === 2 && ends.every((id) => points.has(id));
  const chosen = JSON.parse(store.link) ?? [];
  if (placed(chosen)) {
    pen.beginPath();
    line(pen, ...chosen.map((id) => points.get(id)));
    Object.assign(pen, { strokeStyle: store.colours.accent, lineWidth: 12, globalAlpha: 0.4 }).stroke();
    pen.globalAlpha = 1;
  }
  for (const { nodes } of store.state.alarms) if (placed(nodes)) paintAlarm(pen, ...nodes.map((id) => points.get(id)));
}

/** The hops of the chosen router's routes, or of those that end at the chosen gateway. */
const chosenHops = remembered((plan, chosen) => {
  const hops = new Map();
  for (const { path, mbps: rate } of Object.values(plan?.routes ?? {}).flat()) {
    if (path[0] !== chosen && path.at(-1) !== chosen) continue;
    for (let at = 1; at < path.length; at++) {
      const ends = path.slice(at - 1, at + 1);
      const key = JSON.stringify(ends);
      hops.set(key, { ends, rate: rate + (hops.get(key)?.rate ?? 0) });
    }
  }
  return [...hops.values()];
});

function paintRoutes({ pen, hops }) {
  pen.beginPath();
  for (const { from, to, middle } of hops) {
    line(pen, from, to);
    if (Math.hypot(to.x - from.x, to.y - from.y) < 24) continue;
    const heading = Math.atan2(to.y - from.y, to.x - from.x);
    for (const turn of [-0.6, 0.6]) {
      line(pen, middle, { x: middle.x - 8 * Math.cos(heading + turn), y: middle.y - 8 * Math.sin(heading + turn) });
    }
  }
  Object.assign(pen, { strokeStyle: store.colours.panel, lineWidth: 5 }).stroke();
  Object.assign(pen, { strokeStyle: store.colours.accent, lineWidth: 2.5 }).stroke();
}

function paintNodes({ pen, visible, points, radius, lostChannel }) {
  for (const node of visible.toSorted((a, b) => a.gateway - b.gateway || b.verdict.rank - a.verdict.rank)) {
    const point = points.get(node.id);
    pen.globalAlpha = matches(node) ? 1 : 0.2;
    if (node.taken_channels.includes(lostChannel)) paintLoss(pen, point, radius * 1.5 + 2.5);
    paintNode(pen, node, point, radius);
  }
  pen.globalAlpha = 1;
  if (points.has(store.chosen)) paintRing(pen, points.get(store.chosen), radius * 1.5 + 5.5, store.colours.accent, 2.5);
}

function paintLabels({ pen, camera, visible, points, radius, users, planned, shaded, hops }, pointedAt) {
  const { colours } = store;
  const labels = new Labels(pen, camera);
  const preview = previewed(store.preview);
  const crowded = visible.length > MAX_LABELS;
  const name = (node, vital) => {
    const { change: amount = 0, now_mbps: now = 0 } = preview?.get(node.id) ?? {};
    const change = Math.abs(amount) > MIN_CHANGE_LABELLED * now ? amount : 0;
    const text = shortened(node.id, LONGEST_NAME) + (change ? ` ${changeText(change, mbps)}` : "");
    const clear = node.id === store.chosen ? radius * 1.5 + 5 : radius + 3;
    labels.offer(text, points.get(node.id), clear, colours[changeTone(change) ?? "ink"], vital);
  };
  if (!crowded) {
    for (const node of visible) labels.keepClear(points.get(node.id), radius);
    for (const [from, to] of planned.flatMap(({ ends }) => [ends, ends.toReversed()])) {
      if (camera.shows(from)) labels.avoidLine(from, to);
    }
  }
  for (const { from, to, middle } of hops) for (const end of [from, to]) labels.avoidLine(middle, end);
  for (const { point } of users) if (camera.shows(point)) labels.keepClear(point, 6);
  const isVital = ({ id }) => id === store.chosen || id === pointedAt;
  for (const node of visible.filter(isVital)) name(node, true);
  let rest = visible.filter((node) => !isVital(node) && matches(node)).sort((a, b) => a.verdict.rank - b.verdict.rank);
  if (rest.length > MAX_LABELS) rest = rest.filter(({ verdict }) => verdict.rank < VERDICTS.trouble.rank).slice(0, MAX_URGENT_LABELS);
  for (const node of rest) name(node, false);
  for (const user of users) {
    if (crowded && !user.removable && user.channel !== store.channel) continue;
    labels.offer(`ch ${user.channel}${user.active ? "" : ", off"}`, user.point, 8, colours.muted);
  }
  for (const { from, to, middle, rate } of hops) {
    if (Math.hypot(to.x - from.x, to.y - from.y) > 50) labels.offer(mbps(rate), middle, 5, colours.accent);
  }
  for (const { ends: [from, to], label } of shaded ?? []) {
    const middle = { x: (from.x + to.x) / 2, y: (from.y + to.y) / 2 };
    if (Math.hypot(to.x - from.x, to.y - from.y) > MIN_LABELLED_LINK_PX) labels.offerOn(label, middle, colours.ink);
  }
}

function paintScale({ pen, camera }) {
  const placed = store.mesh.nodes.filter((node) => node.placed).length;
  const y = camera.height - 10;
  Object.assign(pen, { fillStyle: store.colours.muted, font: font(11) });
  if (!placed) return pen.fillText(`No positions: laid out by ${store.mesh.radio ? "signals" : "links"}`, 12, y);
  const metres = roundStep(40 / camera.scale);
  const guessed = store.mesh.nodes.length - placed;
  const length = metres >= 1000 ? `${metres / 1000} km` : `${Number(metres.toPrecision(1))} m`;
  pen.fillRect(12, y, metres * camera.scale, 1.5);
  pen.fillText(length + (guessed ? `; ${guessed} laid out by links` : ""), 18 + metres * camera.scale, y);
}

/** Returns the place on the screen of each node. */
export function paintMap(canvas, camera, pointedAt) {
  const { pen, width, height } = surface(canvas);
  Object.assign(camera, { width, height });
  const nodes = [...store.nodes.values()];
  const points = new Map(nodes.map((node) => [node.id, camera.toScreen(node)]));
  const visible = nodes.filter(({ id }) => camera.shows(points.get(id)));
  const radius = Math.max(2, Math.min(7, 0.085 * Math.sqrt((Math.min(width, height) ** 2) / (visible.length || 1))));
  const users = (store.state.emulation?.primary_users ?? []).map((user) => ({ ...user, point: camera.toScreen(user) }));
  const planned = (store.plan?.links ?? [])
    .map((link) => ({ ends: [points.get(link.source), points.get(link.target)], rate: link.mbps }))
    .filter(({ ends }) => ends.every(Boolean));
  const shading = store.mesh.radio && shadedLinks(store.links, store.shading);
  const shaded = shading?.links.map((link) => ({ ...link, ends: link.ids.map((id) => points.get(id)) })).filter(({ ends }) => ends.every(Boolean));
  // Routes would cover the shades of just the links that matter to the chosen node.
  const hops = (shading ? [] : chosenHops(store.plan, store.chosen)).filter(({ ends }) => ends.every((id) => points.has(id))).map(({ ends, rate }) => {
    const [from, to] = ends.map((id) => points.get(id));
    return { from, to, rate, middle: { x: (from.x + to.x) / 2, y: (from.y + to.y) / 2 } };
  });
  const last = lastTaken(store.spectrum);
  const lostChannel = store.channel ?? (last?.nodes.length ? last.channel : null);
  const scene = { pen, camera, points, visible, radius, users, planned, shaded, hops, lostChannel };
  paintReaches(scene);
  paintLinks(scene);
  paintRoutes(scene);
  paintMarkedLinks(scene);
  for (const user of users) paintUser(pen, user.point, user.active);
  paintNodes(scene);
  paintLabels(scene, pointedAt);
  paintScale(scene);
  const heaviest = heaviestMbps(store.plan);
  drawKey(lostChannel == null ? null : `channel ${lostChannel}`, !shading && heaviest && `load, up to ${mbps(heaviest)} Mb/s`, shading?.key);
  return points;
}
