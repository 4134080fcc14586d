// What only an emulation allows: placing primary users, and failing nodes.

import { command } from "../data/api.js";
import { refresh } from "../data/feed.js";
import { store, update, watchMesh } from "../data/store.js";
import { byId, counted, element, setChildren, setText } from "../widgets/dom.js";

const NOTICE_MS = 5000;

const channel = byId("user-channel");
const range = byId("user-range");
let noticeTimer;

function notify(text) {
  setText(byId("notice"), text);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => setText(byId("notice"), ""), NOTICE_MS);
}

async function carryOut(method, path, body, describe) {
  try {
    notify(describe(await command(method, path, body)));
    refresh();
  } catch (error) {
    notify(`✕ Not done: ${error.message}`);
  }
}

/** Places a primary user at `{ x, y }` or at `{ node }`. */
export function placeUser(where) {
  const body = { channel: Number(channel.value), ...where };
  if (range.value) body.range_m = range.valueAsNumber;
  carryOut("POST", "primary-users", body, (user) => `A primary user takes channel ${user.channel} from ${counted(user.nodes.length, "node")}.`);
}

export function switchNode(node) {
  const off = store.nodes.get(node).switched_off;
  const outcome = off ? `${node} is switched on.` : `${node} is switched off. The controller notices when its lease ends.`;
  carryOut("POST", off ? "nodes/restore" : "nodes/fail", { node }, () => outcome);
}

function removeButton(user) {
  const button = element("button", "", `Remove user on ch ${user.channel}`);
  button.title = `It reaches ${counted(user.nodes.length, "node")}`;
  button.addEventListener("click", () => {
    byId("map").focus(); // this button is about to be removed
    carryOut("DELETE", `primary-users/${encodeURIComponent(user.id)}`, undefined, () => "The primary user has left.");
  });
  return element("li", "", button);
}

function draw() {
  const { emulation } = store.state;
  byId("tools").hidden = !emulation;
  byId("placing").hidden = !emulation || store.tool !== "place";
  for (const input of byId("tools").querySelectorAll("input")) input.checked = input.value === store.tool;
  setChildren(byId("users"), emulation?.primary_users.filter((user) => user.removable) ?? [], ({ id }) => id, removeButton);
}

export function startEmulation() {
  watchMesh([], () => setChildren(channel, store.mesh.channels, ({ id }) => id, ({ id }) => new Option(id, id)));
  watchMesh(["channel"], () => (channel.value = store.channel ?? channel.value));
  watchMesh(["state", "tool"], draw);
  byId("tools").addEventListener("change", (event) => update({ tool: event.target.value }));
}
