// The state that the panels share. They change it with `update`, and subscribe with `watch`.

export const store = {
  // The API's documents.
  state: null,
  mesh: null,
  plan: null,
  spectrum: null,
  links: null,
  preview: null,
  /** Each node of the mesh by its id, joined with its state and verdict. */
  nodes: new Map(),
  /** The shared time minus the page's time. */
  clockOffsetS: 0,
  /** Why the state is out of date, or null. */
  lost: null,
  token: null,
  // What the user has picked.
  chosen: null,
  channel: null,
  /** A link's two ends, as JSON. */
  link: null,
  /** The figure that the map shades links by. */
  shading: "load",
  query: "",
  tool: "choose",
  colours: null,
};

const watchers = [];
let changed = new Set();

export function update(changes) {
  for (const [key, value] of Object.entries(changes)) {
    if (store[key] === value) continue;
    store[key] = value;
    if (!changed.size) queueMicrotask(notifyWatchers);
    changed.add(key);
  }
}

export const watch = (keys, handle) => watchers.push({ keys, handle });

/** Like `watch`, but waits for a mesh, and also fires when the mesh changes. */
export const watchMesh = (keys, handle) => watch(["mesh", ...keys], () => store.mesh && handle());

function notifyWatchers() {
  const keysChanged = changed;
  changed = new Set();
  for (const { keys, handle } of watchers) {
    try {
      if (keys.some((key) => keysChanged.has(key))) handle();
    } catch (error) {
      reportError(error); // the other panels carry on
    }
  }
}

/** Caches the result of `derive` for its latest arguments. */
export function remembered(derive) {
  let last, result;
  return (...inputs) => {
    if (!last || inputs.some((input, at) => input !== last[at])) [last, result] = [inputs, derive(...inputs)];
    return result;
  };
}

export const sharedTimeS = () => performance.now() / 1000 + store.clockOffsetS;
