// The map's camera, and its pointer and keyboard input. The mesh's y grows northwards, and the screen's downwards.

import { verdictText } from "../data/nodes.js";
import { store, update, watchMesh } from "../data/store.js";
import { placeUser, switchNode } from "../panels/emulation.js";
import { byId, onResize, setText } from "../widgets/dom.js";
import { paintMap } from "./paint.js";

const MARGIN_PX = 28;
const MIN_ZOOM = 0.2;
const MAX_ZOOM = 5000;

class Camera {
  #bounds = { x: 0, y: 0, width: 0, height: 0 };
  #centre = null;
  #zoom = 1;
  width = 0;
  height = 0;

  enclose(points) {
    const [xs, ys] = ["x", "y"].map((axis) => Float64Array.from(points, (point) => point[axis]).sort());
    const [width, height] = [xs, ys].map((values) => values.at(-1) - values[0]);
    this.#bounds = { x: xs[0] + width / 2, y: ys[0] + height / 2, width, height };
  }

  fit() {
    [this.#centre, this.#zoom] = [null, 1];
  }

  /** Pixels per unit of the mesh. */
  get scale() {
    const room = (pixels) => Math.max(1, pixels - 2 * MARGIN_PX);
    const fitted = Math.min(room(this.width) / this.#bounds.width, room(this.height) / this.#bounds.height);
    return (Number.isFinite(fitted) ? fitted : 1) * this.#zoom;
  }

  toScreen({ x, y }) {
    const [centre, scale] = [this.#centre ?? this.#bounds, this.scale];
    return { x: this.width / 2 + (x - centre.x) * scale, y: this.height / 2 - (y - centre.y) * scale };
  }

  toMesh({ x, y }) {
    const [centre, scale] = [this.#centre ?? this.#bounds, this.scale];
    return { x: centre.x + (x - this.width / 2) / scale, y: centre.y - (y - this.height / 2) / scale };
  }

  shows({ x, y }) {
    return x >= 0 && y >= 0 && x <= this.width && y <= this.height;
  }

  centreOn({ x, y }) {
    this.#centre = { x, y };
  }

  pan(rightPx, downPx) {
    this.#centre = this.toMesh({ x: this.width / 2 - rightPx, y: this.height / 2 - downPx });
  }

  /** The pixel `about` keeps its place. */
  zoom(factor, about = { x: this.width / 2, y: this.height / 2 }) {
    const anchor = this.toMesh(about);
    this.#zoom = Math.max(MIN_ZOOM, Math.min(MAX_ZOOM, this.#zoom * factor));
    const moved = this.toScreen(anchor);
    this.pan(about.x - moved.x, about.y - moved.y);
  }
}

const HIT_PX = 14;
const DRAG_PX = 4;
const PAN_PX = 60;
const ZOOM_STEP = 1.5;
const HEADINGS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const canvas = byId("map");
const camera = new Camera();
let points = new Map();
let pointedAt = null;
let drag = null;
let painting = false;

function draw() {
  if (painting || !store.mesh) return;
  painting = true;
  requestAnimationFrame(() => {
    painting = false;
    points = paintMap(canvas, camera, pointedAt);
    canvas.classList.toggle("aiming", store.tool === "place");
    canvas.classList.toggle("pointing", pointedAt != null);
  });
}

function cheapest(costOf, most = Infinity) {
  let found = null;
  for (const [id, point] of points) {
    const cost = costOf(point, id);
    if (cost < most) [found, most] = [id, cost];
  }
  return found;
}

const nodeNear = ({ x, y }, withinPx) => cheapest((point) => Math.hypot(point.x - x, point.y - y), withinPx);
const pixelOf = (event) => ({ x: event.offsetX, y: event.offsetY });

function nodeTowards([right, down]) {
  const from = points.get(store.chosen);
  if (!from) return nodeNear({ x: camera.width / 2, y: camera.height / 2 });
  const next = cheapest(({ x, y }) => {
    const ahead = (x - from.x) * right + (y - from.y) * down;
    const aside = Math.abs((x - from.x) * down - (y - from.y) * right);
    return ahead > 0 ? ahead + 2 * aside : Infinity;
  });
  return next ?? store.chosen;
}

function useTool(node, pixel) {
  if (store.tool === "place") {
    // Where the layout is a guess, a spot on the map means nothing, so the nearest node stands for it.
    const nearest = store.nodes.get(node ?? (pixel && nodeNear(pixel)));
    if (nearest) placeUser(pixel && nearest.placed ? camera.toMesh(pixel) : { node: nearest.id });
    return;
  }
  if (store.tool === "fail" && node != null) switchNode(node);
  update({ chosen: node });
}

function onPointerMove(event) {
  const pixel = pixelOf(event);
  if (drag && (drag.moved ||= Math.hypot(pixel.x - drag.x, pixel.y - drag.y) > DRAG_PX)) {
    camera.pan(pixel.x - drag.x, pixel.y - drag.y);
    Object.assign(drag, pixel);
    return draw();
  }
  const near = nodeNear(pixel, HIT_PX);
  if (near !== pointedAt) draw();
  pointedAt = near;
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const heading = HEADINGS[event.key];
  if (heading && event.shiftKey) camera.pan(-heading[0] * PAN_PX, -heading[1] * PAN_PX);
  else if (heading) update({ chosen: nodeTowards(heading) });
  else if (event.key === "+" || event.key === "=") zoom(ZOOM_STEP);
  else if (event.key === "-") zoom(1 / ZOOM_STEP);
  else if (event.key === "0") camera.fit();
  else if (event.key === "Enter" && !event.repeat) useTool(store.chosen);
  else return;
  event.preventDefault();
  draw();
}

/** Zooms about the chosen node, if it is in view. */
function zoom(factor) {
  const point = points.get(store.chosen);
  camera.zoom(factor, point && camera.shows(point) ? point : undefined);
}

function followChosen() {
  const node = store.nodes.get(store.chosen);
  if (!node) return;
  if (!camera.shows(camera.toScreen(node))) camera.centreOn(node);
  if (document.activeElement === canvas) setText(byId("spoken"), `${node.id} ${verdictText(node)}`);
}

export function startMap() {
  watchMesh([], () => camera.enclose(store.mesh.nodes));
  watchMesh(["chosen"], followChosen);
  watchMesh(["nodes", "chosen", "channel", "link", "shading", "query", "preview", "tool", "colours"], draw);
  onResize(canvas, draw);
  canvas.addEventListener("keydown", onKey);
  canvas.addEventListener("pointermove", onPointerMove);
  canvas.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    drag = pixelOf(event);
  });
  canvas.addEventListener("pointerup", (event) => {
    if (drag && !drag.moved) useTool(nodeNear(pixelOf(event), HIT_PX), pixelOf(event));
    drag = null;
  });
  canvas.addEventListener("pointercancel", () => (drag = null));
  canvas.addEventListener("pointerleave", () => {
    pointedAt = null;
    draw();
  });
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    camera.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), pixelOf(event));
    draw();
  });
  const buttons = { "map-in": () => zoom(ZOOM_STEP), "map-out": () => zoom(1 / ZOOM_STEP), "map-fit": () => camera.fit() };
  for (const [id, move] of Object.entries(buttons)) {
    byId(id).addEventListener("click", () => {
      move();
      draw();
    });
  }
}
