// A list of any length that has elements only for the rows in view. It is one stop for the Tab key.

import { store, update, watch, watchMesh } from "../data/store.js";
import { byId, element, onResize, setChildren } from "./dom.js";

const SPARE_ROWS = 3;

// The column of names is as wide in every list.
watchMesh([], () => {
  const longest = store.mesh.nodes.reduce((most, { id }) => Math.max(most, id.length), 0);
  byId("panels").style.setProperty("--longest-name", longest);
});

export class List {
  #items = [];
  #currentKey = null;
  #rows = element("div");

  /**
   * `create()` gives a row's cells, and `fill(cells, item)` fills them in and returns the row in words.
   * Picking a row puts `valueOf(item)` into the store under `picks`.
   */
  constructor(box, options) {
    const idOf = (item) => item.id;
    Object.assign(this, { box, rowHeight: 20, picks: "chosen", keyOf: idOf, valueOf: idOf }, options);
    box.classList.add("list");
    box.setAttribute("role", "listbox");
    box.tabIndex = 0;
    box.append(this.#rows);
    box.addEventListener("scroll", () => this.draw());
    box.addEventListener("keydown", (event) => this.#onKey(event));
    box.addEventListener("click", (event) => {
      const key = event.target.closest(".row")?.dataset.key;
      const item = this.#items[this.#indexOf(key)];
      if (item) this.#pick(item);
    });
    onResize(box, () => this.draw());
    // A search changes the rows first.
    watch([this.picks, "query"], () => queueMicrotask(() => this.#reveal()));
  }

  /** While the user is pointing or stepping through them, rows keep their places unless `reorder` is set. */
  show(items, emptyText, reorder = false) {
    if (!reorder && this.box.matches(":hover, :focus-visible")) {
      const places = new Map(this.#items.map((item, at) => [this.keyOf(item), at]));
      const placeOf = (item) => places.get(this.keyOf(item)) ?? places.size;
      items = items.toSorted((a, b) => placeOf(a) - placeOf(b));
    }
    this.#items = items;
    if (items.length) delete this.box.dataset.empty;
    else this.box.dataset.empty = store.query ? "No node matches the search." : emptyText;
    this.#rows.style.height = `${items.length * this.rowHeight}px`;
    this.draw();
  }

  draw() {
    const { box, rowHeight } = this;
    const first = Math.max(0, Math.floor(box.scrollTop / rowHeight) - SPARE_ROWS);
    const count = Math.ceil(box.clientHeight / rowHeight) + 2 * SPARE_ROWS;
    const shown = this.#items.slice(first, first + count).map((item, at) => ({ item, at: first + at }));
    box.removeAttribute("aria-activedescendant");
    setChildren(this.#rows, shown, ({ item }) => this.keyOf(item), () => this.#createRow(), (row, { item, at }) => {
      const current = row.dataset.key === this.#currentKey;
      row.id = `${box.id}-${at}`;
      row.style.top = `${at * rowHeight}px`;
      row.classList.toggle("current", current);
      row.ariaSelected = this.valueOf(item) === store[this.picks];
      row.ariaPosInSet = at + 1;
      row.ariaSetSize = this.#items.length;
      row.ariaLabel = row.title = this.fill(row.children, item);
      if (current) box.setAttribute("aria-activedescendant", row.id);
    });
  }

  #createRow() {
    const row = element("div", `row ${this.rowClass}`, ...this.create());
    row.setAttribute("role", "option");
    row.style.height = `${this.rowHeight}px`;
    return row;
  }

  #indexOf(key) {
    return this.#items.findIndex((item) => String(this.keyOf(item)) === key);
  }

  #pick(item) {
    this.#currentKey = String(this.keyOf(item));
    update({ [this.picks]: this.valueOf(item) });
    this.#reveal();
  }

  #reveal() {
    const { box, rowHeight } = this;
    const isPicked = (item) => item && this.valueOf(item) === store[this.picks];
    let at = this.#indexOf(this.#currentKey);
    if (!isPicked(this.#items[at])) at = this.#items.findIndex(isPicked);
    this.#currentKey = at < 0 ? null : String(this.keyOf(this.#items[at]));
    const top = at * rowHeight;
    if (at >= 0 && (top < box.scrollTop || top + rowHeight > box.scrollTop + box.clientHeight)) {
      box.scrollTop = top - rowHeight * Math.floor((box.clientHeight / rowHeight - 1) / 2);
    }
    this.draw();
  }

  #onKey(event) {
    const page = Math.max(1, Math.floor(this.box.clientHeight / this.rowHeight) - 1);
    const step = { ArrowDown: 1, ArrowUp: -1, PageDown: page, PageUp: -page, Home: -Infinity, End: Infinity }[event.key];
    if (!step || !this.#items.length) return;
    event.preventDefault();
    const at = this.#indexOf(this.#currentKey) + step;
    this.#pick(this.#items[Math.max(0, Math.min(this.#items.length - 1, at))]);
  }
}
