// Builds and updates elements, and formats numbers. Text never enters the page as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** Leaves equal text alone, so that what the user has selected in it stays selected. */
export function setText(target, text, tone) {
  if (target.textContent !== text) target.textContent = text;
  setTone(target, tone);
}

export function setTone(target, tone) {
  if (!tone) delete target.dataset.tone;
  else if (target.dataset.tone !== tone) target.dataset.tone = tone;
}

/** Unlike `disabled`, this lets a button keep the focus. */
export const setUsable = (button, usable) => button.setAttribute("aria-disabled", !usable);
export const isUsable = (button) => button.getAttribute("aria-disabled") !== "true";

/** Gives `parent` one child per item. A child whose key stays keeps its focus and selection. */
export function setChildren(parent, items, keyOf, create, fill = () => {}) {
  const keys = items.map((item) => String(keyOf(item)));
  const wanted = new Set(keys);
  const kept = new Map();
  for (const child of [...parent.children]) {
    if (wanted.has(child.dataset.key) && !kept.has(child.dataset.key)) kept.set(child.dataset.key, child);
    else child.remove();
  }
  items.forEach((item, at) => {
    const child = kept.get(keys[at]) ?? create(item);
    kept.delete(keys[at]);
    child.dataset.key = keys[at];
    if (parent.children[at] !== child) parent.insertBefore(child, parent.children[at] ?? null);
    fill(child, item);
  });
}

export const font = (sizePx, weight = 400) => `${weight} ${sizePx}px Inter, system-ui, sans-serif`;

/** Returns a cleared context that draws in CSS pixels, sharp on any screen. */
export function surface(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  const [columns, rows] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== columns || canvas.height !== rows) Object.assign(canvas, { width: columns, height: rows });
  // The hint keeps a canvas in plain memory, which for dozens of small ones is far cheaper than a layer each.
  const pen = canvas.getContext("2d", { willReadFrequently: true });
  pen.reset();
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = font(11);
  pen.textBaseline = "middle";
  return { pen, width, height };
}

export const onResize = (target, handle) => new ResizeObserver(handle).observe(target);

export const NONE = "–";

/** Formats about three significant figures, and never rounds a positive rate to "0". */
export function mbps(value) {
  if (value == null) return NONE;
  const size = Math.abs(value);
  if (size < 1e-6) return "0";
  if (size < 0.1) return value.toFixed(Math.min(6, 2 - Math.floor(Math.log10(size))));
  return value.toFixed(size >= 100 ? 0 : size >= 10 ? 1 : size >= 1 ? 2 : 3);
}

export const fixed = (value, digits) => (value == null ? NONE : value.toFixed(digits));
export const milliseconds = (seconds) => fixed(seconds == null ? null : seconds * 1000, 2);
export const percent = (share) => `${(share * 100).toFixed(share < 0.1 ? 1 : 0)} %`;
export const share = (value) => (value == null ? NONE : `${Math.round(value * 100)} %`);
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** Shortens a name in the middle, since names often differ only at the end. */
export function shortened(name, most) {
  const letters = [...name];
  const tail = Math.floor(most / 3);
  return letters.length > most ? [...letters.slice(0, most - tail - 1), "…", ...letters.slice(-tail)].join("") : name;
}

export function duration(seconds) {
  if (seconds < 100) return `${Math.max(0, Math.round(seconds))} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/** Turns sorted [1, 2, 3, 5] into [[1, 3], [5, 5]]. */
export function runsOf(numbers) {
  const runs = [];
  for (const number of numbers) {
    if (runs.at(-1)?.[1] === number - 1) runs.at(-1)[1] = number;
    else runs.push([number, number]);
  }
  return runs;
}

export const ranges = (numbers) =>
  runsOf(numbers).map(([first, last]) => (first === last ? first : `${first}–${last}`)).join(", ") || "none";

/** Rounds `least` up to 1, 2 or 5 times a power of ten. */
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].find((factor) => factor * power >= least) * power;
}
