// The top of the page: the connection, the search field with the global keys, and the theme.

import { matchingNodes } from "../data/nodes.js";
import { store, update, watch, watchMesh } from "../data/store.js";
import { byId, counted, setText } from "../widgets/dom.js";

let lostAt = null;

function drawConnection() {
  const { lost, state, token } = store;
  lostAt = lost ? (lostAt ?? new Date()) : null;
  const lines = [...(state?.warnings ?? [])];
  if (lost?.locked) lines.unshift("This dashboard needs the token.");
  else if (lost) {
    const shown = state ? " This is its last known state." : "";
    lines.unshift(`Lost the controller at ${lostAt.toLocaleTimeString("en-GB")}: ${lost.reason}.${shown} Trying again.`);
  }
  setText(byId("banner"), lines.join("\n"));
  byId("banner").hidden = !lines.length;
  if (lost) setText(byId("connection"), lost.locked ? "✕ Locked" : "✕ Lost", "bad");
  else if (state) setText(byId("connection"), "● Live", "good");
  byId("enter-token").hidden = !!token;
  byId("panels").classList.toggle("stale", !!lost);
  byId("panels").ariaBusy = !state;
  document.title = [lost && "Lost", state?.alarms.length && counted(state.alarms.length, "alarm"), store.mesh?.name, "Fairmesh"].filter(Boolean).join(" · ");
}

function drawHeading() {
  const { plan, planning, trial, emulation } = store.state;
  setText(byId("mesh-name"), store.mesh.name || "Fairmesh");
  setText(byId("kind"), emulation ? "Emulated radios" : "Testbed");
  byId("kind").hidden = false;
  const inForce = plan ? `${plan.allocator} in force, epoch ${plan.epoch}` : "No plan is in force yet";
  const { adapt, follow_demand: followsDemand } = store.state.policy;
  const settings = (adapt ? "" : " · not adapting") + (followsDemand ? " · following demand" : "");
  setText(byId("in-force"), inForce + settings + (trial ? ` · ${trial.policy.allocator} on trial…` : planning ? " · planning…" : ""));
}

export function startConnection() {
  watch(["lost", "state", "token"], drawConnection);
  watchMesh(["state"], drawHeading);
}

const search = byId("search");

function chooseNextMatch() {
  const ids = matchingNodes().map(({ id }) => id);
  const at = ids.indexOf(store.chosen);
  const exact = at < 0 ? ids.find((id) => id === search.value.trim()) : null;
  if (ids.length) update({ chosen: exact ?? ids[(at + 1) % ids.length] });
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
  if (event.key === "Escape") return update(store.tool === "choose" ? { chosen: null, channel: null, link: null } : { tool: "choose" });
  if (event.target.matches("select, input:not([type=radio], [type=range], [type=checkbox])")) return;
  if (event.key === "/") search.focus();
  else if (event.key === "?") byId("keys-dialog").showModal();
  else return;
  event.preventDefault();
}

export function startSearch() {
  search.addEventListener("input", () => update({ query: search.value }));
  search.addEventListener("keydown", (event) => event.key === "Enter" && chooseNextMatch());
  watchMesh(["query"], () => setText(byId("matches"), store.query ? `${matchingNodes().length} of ${store.nodes.size}` : ""));
  document.addEventListener("keydown", onKey);
  byId("show-keys").addEventListener("click", () => byId("keys-dialog").showModal());
}

const COLOUR_NAMES = ["panel", "wash", "line", "ink", "muted", "link", "accent", "good", "warn", "bad"];
const themePicker = byId("theme");

function applyTheme() {
  document.documentElement.style.colorScheme = themePicker.value;
  const probe = byId("spoken");
  const resolve = (name) => {
    probe.style.color = `var(--${name})`;
    return [name, getComputedStyle(probe).color];
  };
  update({ colours: Object.fromEntries(COLOUR_NAMES.map(resolve)) });
}

export function startTheme() {
  themePicker.value = localStorage.getItem("fairmesh-theme") ?? themePicker.value;
  themePicker.addEventListener("change", () => {
    localStorage.setItem("fairmesh-theme", themePicker.value);
    applyTheme();
  });
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", applyTheme);
  applyTheme();
}
