// Keeps the store up to date, and notices when it cannot.

import { ApiError, askForToken, read, UNAUTHORIZED } from "./api.js";
import { judged } from "./nodes.js";
import { store, update, watch } from "./store.js";

const PAUSE_MS = 500;
const LONGEST_PAUSE_MS = 2000;
const STATE_TIMEOUT_MS = 4000;
const DOCUMENT_TIMEOUT_MS = 30_000;
const OLDEST_STATE_S = 4;

let wake = () => {};
let asked = false;

/** Polls now, as after a change. */
export const refresh = () => wake();

/** A document may be newer than the state. It goes by the state's revision, so that both are drawn again together. */
async function atRevision(name, revision) {
  if (revision == null) return null;
  if (store[name]?.revision === revision) return store[name];
  return { ...(await read(name, AbortSignal.timeout(DOCUMENT_TIMEOUT_MS))), revision };
}

async function poll() {
  const state = await read("state", AbortSignal.timeout(store.state ? STATE_TIMEOUT_MS : DOCUMENT_TIMEOUT_MS));
  const clockOffsetS = state.now_s - performance.now() / 1000;
  const [mesh, plan, spectrum, links] = await Promise.all([
    atRevision("mesh", state.mesh_revision),
    atRevision("plan", state.plan?.revision),
    atRevision("spectrum", state.spectrum_revision),
    atRevision("links", state.links_revision),
  ]);
  let lost = null;
  if (!state.controller_up) lost = { reason: "the emulation has stopped it" };
  else if (state.age_s > OLDEST_STATE_S) lost = { reason: "it has stopped reporting" };
  update({ state, mesh, plan, spectrum, links, clockOffsetS, nodes: judged(mesh, state, plan), lost });
  // A reload may have removed what the user had picked.
  if (!store.nodes.has(store.chosen)) update({ chosen: null });
  if (!mesh.channels.some(({ id }) => id === store.channel)) update({ channel: null });
  asked = false;
}

function fail(error) {
  if (!(error instanceof ApiError)) reportError(error);
  const locked = error.status === UNAUTHORIZED;
  update({ lost: { reason: error.message, locked } });
  if (locked && !asked) askForToken("This dashboard shows nothing without the right one.");
  asked ||= locked;
}

export async function startFeed() {
  document.addEventListener("visibilitychange", refresh);
  watch(["token"], () => {
    if (!store.token || !store.lost) return;
    asked = false;
    refresh();
  });
  for (;;) {
    const startMs = performance.now();
    const woken = new Promise((resolve) => (wake = resolve));
    if (!document.hidden || !store.state) await poll().catch(fail);
    // A large mesh or a busy machine is asked less often.
    const pauseMs = Math.min(LONGEST_PAUSE_MS, Math.max(PAUSE_MS, 4 * (performance.now() - startMs)));
    await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, pauseMs))]);
  }
}
