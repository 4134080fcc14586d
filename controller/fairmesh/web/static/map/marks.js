// The shapes and labels on the map, and its key. A label that does not fit is left out, so add the important first.

import { VERDICTS } from "../data/nodes.js";
import { SHADES } from "../data/signals.js";
import { store } from "../data/store.js";
import { byId, element, font, setChildren, surface } from "../widgets/dom.js";

function polygon(pen, { x, y }, radius, corners) {
  for (const [right, down] of corners) pen.lineTo(x + right * radius, y + down * radius);
  pen.closePath();
}

const SQUARE = [[-1.15, -1.15], [1.15, -1.15], [1.15, 1.15], [-1.15, 1.15]];
const TRIANGLE = [[0, -1.45], [1.35, 0.95], [-1.35, 0.95]];
const DIAMOND = [[0, -1.3], [1.3, 0], [0, 1.3], [-1.3, 0]];
const CROSS = [[0, -0.4], [0.8, -1.2], [1.2, -0.8], [0.4, 0], [1.2, 0.8], [0.8, 1.2], [0, 0.4], [-0.8, 1.2], [-1.2, 0.8], [-0.4, 0], [-1.2, -0.8], [-0.8, -1.2]];
const SHAPES = { down: CROSS, starved: TRIANGLE, trouble: DIAMOND, short: DIAMOND };

export function paintNode(pen, { gateway, verdict }, point, radius) {
  const { colours } = store;
  const paint = (corners, size, fill, edge) => {
    pen.beginPath();
    if (corners) polygon(pen, point, size, corners);
    else pen.arc(point.x, point.y, size, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: fill, strokeStyle: edge, lineWidth: radius < 4 ? 1.5 : 2.5 });
    pen.stroke();
    pen.fill();
  };
  const shape = SHAPES[verdict.word];
  if (gateway) paint(SQUARE, radius + (shape ? 2 : 0.5), shape ? colours.panel : colours.ink, shape ? colours.ink : colours.panel);
  if (verdict === VERDICTS.short) paint(shape, radius * 0.8, colours.panel, colours.warn);
  else if (shape) paint(shape, radius, colours[verdict.tone], colours.panel);
  else if (!gateway) paint(null, radius, colours.muted, colours.panel);
}

export function paintRing(pen, { x, y }, radius, colour, lineWidth, dashes = []) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  Object.assign(pen, { strokeStyle: colour, lineWidth });
  pen.setLineDash(dashes);
  pen.stroke();
  pen.setLineDash([]);
}

export const paintLoss = (pen, point, radius) => paintRing(pen, point, radius, store.colours.bad, 1.25, [3, 2]);

/** A link that has an alarm. */
export function paintAlarm(pen, from, to) {
  pen.beginPath();
  for (const { x, y } of [from, to]) pen.lineTo(x, y);
  Object.assign(pen, { strokeStyle: store.colours.panel, lineWidth: 4, lineCap: "butt" }).stroke();
  pen.setLineDash([5, 4]);
  Object.assign(pen, { strokeStyle: store.colours.bad, lineWidth: 3 }).stroke();
  pen.setLineDash([]);
}

/** A transmitter: a dot that sends waves to both sides. */
export function paintUser(pen, { x, y }, active) {
  const colour = active ? store.colours.ink : store.colours.link;
  paintRing(pen, { x, y }, 1, colour, 2);
  pen.lineWidth = 1.5;
  for (const radius of [4.5, 7.5]) {
    for (const side of [0, Math.PI]) {
      pen.beginPath();
      pen.arc(x, y, radius, side - 0.8, side + 0.8);
      pen.stroke();
    }
  }
}

/** `lostChannel` is the one whose loss the map rings. `heaviest` says what the widest link carries, or `shades` what links' shades mean. */
export function drawKey(lostChannel, heaviest, shades) {
  const middle = { x: 8, y: 8 };
  const node = (verdict, gateway = false) => (pen) => paintNode(pen, { gateway, verdict }, middle, 4.5);
  const present = new Set([...store.nodes.values()].map(({ verdict }) => verdict));
  const verdicts = Object.values(VERDICTS).filter((verdict) => verdict.word && present.has(verdict));
  const entries = [
    ["gateway", node(VERDICTS.fine, true)],
    ["router", node(VERDICTS.fine)],
    heaviest && [heaviest, (pen) => Object.assign(pen, { fillStyle: store.colours.link }).fillRect(0, 5, 16, 6)],
    shades && [shades, (pen) => SHADES.forEach((fillStyle, at) => Object.assign(pen, { fillStyle }).fillRect(3 * at, 3, 3, 10))],
    store.state.emulation?.primary_users.length && ["primary user", (pen) => paintUser(pen, middle, true)],
    lostChannel != null && [`lacks ${lostChannel}`, (pen) => paintLoss(pen, middle, 6.5)],
    store.state.alarms.some(({ nodes }) => nodes.length > 1) && ["link alarm", (pen) => paintAlarm(pen, { x: 1, y: 8 }, { x: 15, y: 8 })],
    ...verdicts.map((verdict) => [verdict.word, node(verdict)]),
  ].filter(Boolean);
  const create = ([text]) => element("span", "", element("canvas"), text);
  setChildren(byId("map-key"), entries, ([text]) => text, create, (entry, [, paint]) => paint(surface(entry.firstChild, 16, 16).pen));
}

const GRID_PX = 4;
const HEIGHT_PX = 12;
const MARGIN_PX = 3;
const LINE_REACH_PX = 120;

export class Labels {
  #used = new Set();
  #crossed = new Set();

  constructor(pen, camera) {
    Object.assign(this, { pen, camera });
  }

  *#squares(left, top, width, height) {
    for (let column = Math.floor(left / GRID_PX); column * GRID_PX < left + width; column++) {
      for (let row = Math.floor(top / GRID_PX); row * GRID_PX < top + height; row++) yield column * 4096 + row;
    }
  }

  keepClear({ x, y }, radius) {
    for (const square of this.#squares(x - radius, y - radius, 2 * radius, 2 * radius)) this.#used.add(square);
  }

  /** Labels near `from` stay off the line to `to`, if they can. */
  avoidLine(from, to) {
    const length = Math.hypot(to.x - from.x, to.y - from.y);
    for (let along = 0; along < Math.min(length, LINE_REACH_PX); along += GRID_PX) {
      const [x, y] = ["x", "y"].map((axis) => from[axis] + ((to[axis] - from[axis]) * along) / length);
      for (const square of this.#squares(x, y, 1, 1)) this.#crossed.add(square);
    }
  }

  /** A `vital` label is written even over others. */
  offer(text, { x, y }, radius, colour, vital = false) {
    const { pen, camera } = this;
    pen.font = font(11, vital ? 700 : 400);
    const width = pen.measureText(text).width;
    const away = radius + GRID_PX;
    const aslant = Math.max(0.7 * away, 2 * GRID_PX);
    const corners = [
      [away, -HEIGHT_PX / 2], [-away - width, -HEIGHT_PX / 2], [-width / 2, away], [-width / 2, -away - HEIGHT_PX],
      ...[-aslant - HEIGHT_PX, aslant].flatMap((down) => [[aslant, down], [-aslant - width, down]]),
    ]
      .map(([right, down]) => ({ x: x + right, y: y + down }))
      .filter((corner) => camera.shows(corner) && camera.shows({ x: corner.x + width + MARGIN_PX, y: corner.y + HEIGHT_PX }));
    const squares = (corner) => [...this.#squares(corner.x, corner.y, width, HEIGHT_PX)];
    const clearOf = (taken) => (corner) => !squares(corner).some((square) => taken.has(square));
    const free = corners.filter(clearOf(this.#used));
    const corner = free.find(clearOf(this.#crossed)) ?? free[0] ?? (vital && corners[0]);
    if (corner) this.#write(text, corner, width, colour);
  }

  /** Writes the label over the point or not at all, since beside a link it could be taken for another's. */
  offerOn(text, { x, y }, colour) {
    this.pen.font = font(10);
    const width = this.pen.measureText(text).width;
    const corner = { x: x - width / 2, y: y - HEIGHT_PX / 2 };
    const isFree = () => ![...this.#squares(corner.x, corner.y, width, HEIGHT_PX)].some((square) => this.#used.has(square));
    if (!this.camera.shows(corner) || !isFree()) return;
    Object.assign(this.pen, { fillStyle: store.colours.panel }).fillRect(corner.x, corner.y + 1, width, HEIGHT_PX - 2);
    this.#write(text, corner, width, colour);
  }

  #write(text, corner, width, colour) {
    const { pen } = this;
    for (const square of this.#squares(corner.x, corner.y, width, HEIGHT_PX)) this.#used.add(square);
    Object.assign(pen, { fillStyle: colour, strokeStyle: store.colours.panel, lineWidth: 3.5, lineJoin: "round" });
    pen.strokeText(text, corner.x, corner.y + HEIGHT_PX / 2);
    pen.fillText(text, corner.x, corner.y + HEIGHT_PX / 2);
  }
}
