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

function atRevision(name, revision) {
  if (revision == null) return null;
  return store[name]?.revision === revision ? store[name] : read(name, AbortSignal.timeout(DOCUMENT_TIMEOUT_MS));
}

async function poll() {
  const state = await read("state", AbortSignal.timeout(store.state ? STATE_TIMEOUT_MS : DOCUMENT_TIMEOUT_MS));
  const clockOffsetS = state.now_s - performance.now() / 1000;
  const [mesh, plan, spectrum] = await Promise.all([
    atRevision("mesh", state.mesh_revision),
    atRevision("plan", state.plan?.revision),
    atRevision("spectrum", state.spectrum_revision),
  ]);
  let lost = null;
  if (!state.controller_up) lost = { reason: "the emulation has stopped it" };
  else if (state.age_s > OLDEST_STATE_S) lost = { reason: "it has stopped reporting" };
  update({ state, mesh, plan, spectrum, clockOffsetS, nodes: judged(mesh, state, plan), lost });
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
