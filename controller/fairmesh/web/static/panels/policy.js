// Previews, applies, cancels and rolls back a policy. The form follows the policy in force until the user edits it.

import { command, read } from "../data/api.js";
import { refresh } from "../data/feed.js";
import { change, changeText, changeTone, previewed } from "../data/nodes.js";
import { store, update, watchMesh } from "../data/store.js";
import { byId, counted, duration, element, fixed, isUsable, mbps, setChildren, setText, setUsable } from "../widgets/dom.js";

const allocator = byId("allocator");
const modeFinder = byId("mode-finder");
const settings = byId("plugin-settings");
const numbers = [...byId("policy-form").querySelectorAll("input[type=number]")];
const switches = [...byId("policy-form").querySelectorAll("input[type=checkbox]")];
let plugins = { allocators: [], mode_finders: [] };

const picked = (select, available) => available.find(({ name }) => name === select.value);

function fillSelect(select, available, name) {
  const all = available.some((plugin) => plugin.name === name) ? available : [...available, { name }];
  setChildren(select, all, (plugin) => plugin.name, (plugin) => new Option(plugin.name, plugin.name), (option, plugin) => {
    option.disabled = !!plugin.error;
    option.title = plugin.error ?? plugin.summary ?? "";
  });
  select.value = name;
}

function showPlugins(policies) {
  plugins = policies;
  fillSelect(allocator, plugins.allocators, allocator.value);
  fillSelect(modeFinder, plugins.mode_finders, modeFinder.value);
  showSettings();
}

/** Shows a field for each setting of the selected plugins. */
function showSettings() {
  const both = [picked(allocator, plugins.allocators), picked(modeFinder, plugins.mode_finders)];
  const fields = both.flatMap((plugin) => Object.entries(plugin?.settings ?? {}).map(([name, about]) => ({ plugin, name, ...about })));
  setText(byId("allocator-summary"), both[0]?.summary ?? "");
  setChildren(settings, fields, ({ plugin, name }) => `${plugin.name} ${name}`, (field) => {
    const input = Object.assign(element("input"), { required: field.required, placeholder: field.default ?? "" });
    input.dataset.setting = field.name;
    return Object.assign(element("label", "field", field.name, input), { title: field.help });
  });
}

function showPolicy(policy) {
  fillSelect(allocator, plugins.allocators, policy.allocator);
  fillSelect(modeFinder, plugins.mode_finders, policy.mode_finder);
  showSettings();
  for (const input of numbers) input.value = policy[input.name] ?? 0;
  for (const input of switches) input.checked = policy[input.name];
  for (const input of settings.querySelectorAll("input")) input.value = policy.settings[input.dataset.setting] ?? "";
}

function typed(text) {
  if (text === "true" || text === "false") return text === "true";
  return Number.isFinite(Number(text)) ? Number(text) : text;
}

/** Returns the form's values as changes to the policy in force. */
function requestedChanges() {
  const changes = { allocator: allocator.value, mode_finder: modeFinder.value };
  for (const input of numbers) changes[input.name] = input.valueAsNumber;
  for (const input of switches) changes[input.name] = input.checked;
  // Until the plugins are listed their settings have no fields, and must not be taken for cleared.
  if (!plugins.allocators.length) return changes;
  const filled = [...settings.querySelectorAll("input")].filter((input) => input.value.trim());
  return { ...changes, settings: Object.fromEntries(filled.map((input) => [input.dataset.setting, typed(input.value.trim())])) };
}

const RETRY_MS = 5000;
const LISTING_DELAY_MS = 1500;
const FIGURES = [
  { name: "Minimum, Mb/s", key: "min_mbps", write: mbps },
  { name: "Total, Mb/s", key: "total_mbps", write: mbps },
  { name: "Jain's index", key: "jain_index", write: (index) => fixed(index, 3) },
];

const form = byId("policy-form");
let edits = 0;
let busy = false;
let shownPolicy = null;
let previewedEpoch = null;

const say = (text, tone) => setText(byId("policy-status"), text, tone);

async function listPlugins() {
  try {
    showPlugins(await read("policies"));
    shownPolicy = null;
    draw();
  } catch {
    setTimeout(listPlugins, RETRY_MS);
  }
}

async function run(doing, work) {
  busy = true;
  say(doing);
  draw();
  try {
    say(await work());
  } catch (error) {
    say(`✕ ${error.message}`, "bad");
  }
  busy = false;
  draw();
}

async function preview() {
  const [editsBefore, epoch] = [edits, store.plan?.epoch];
  const answer = await command("POST", "policy/preview", requestedChanges());
  if (edits !== editsBefore) return "";
  previewedEpoch = epoch;
  update({ preview: answer });
  const changes = [...previewed(answer).values()].map((node) => node.change);
  const [gain, lose] = [1, -1].map((sign) => changes.filter((amount) => Math.sign(amount) === sign).length);
  if (!gain && !lose) return "No router would gain or lose.";
  const nothing = answer.nodes.filter((node) => mbps(node.then_mbps) === "0").length;
  return `${counted(gain, "router")} would gain and ${lose} lose${nothing ? `; ${nothing} would get nothing` : ""}.`;
}

async function swap(path, body) {
  const state = await command("POST", path, body);
  update({ state: { ...store.state, policy: state.policy, earlier_policy: state.earlier_policy } });
  discard();
  refresh();
  return `Switched to ${state.policy.allocator}.`;
}

/** It works while `busy`, since the trial to cancel is often this page's own, whose answer then says so. */
async function cancelTrial() {
  try {
    const { cancelled } = await command("POST", "policy/cancel");
    if (!busy) say(cancelled ? "The trial was cancelled." : "The trial had ended already.");
    refresh();
  } catch (error) {
    say(`✕ ${error.message}`, "bad");
  }
}

function drawTrial() {
  const { trial } = store.state;
  if (!trial && document.activeElement === byId("cancel-trial")) allocator.focus();
  byId("trial").hidden = !trial;
  setUsable(byId("cancel-trial"), !store.lost);
  if (!trial) return;
  // A scheduler has no mode finder, so one is named only if the trial changes it.
  const finder = trial.policy.mode_finder === store.state.policy.mode_finder ? "" : ` with ${trial.policy.mode_finder}`;
  setText(byId("trial-text"), `${trial.policy.allocator}${finder} has been on trial for ${duration(trial.running_s)}`);
}

function discard() {
  [edits, shownPolicy] = [0, null];
  update({ preview: null });
}

function drawOutcome() {
  const { preview: answer, state } = store;
  byId("outcome").hidden = !answer;
  const create = ({ name }) => element("tr", "", Object.assign(element("th", "", name), { scope: "row" }), element("td"), element("td"), element("td"));
  setChildren(byId("outcome").tBodies[0], answer ? FIGURES : [], ({ key }) => key, create, ({ cells }, { key, write }) => {
    const amount = change(answer.now[key], answer.then[key]);
    setText(cells[1], write(answer.now[key]));
    setText(cells[2], write(answer.then[key]));
    setText(cells[3], changeText(amount, write), changeTone(amount));
  });
  const notes = [...((answer ?? state.plan)?.notes ?? [])];
  if (answer?.status === "time_limit") notes.unshift("The preview's search was cut short, so the plan applied may differ.");
  if (answer && previewedEpoch !== state.plan?.epoch) notes.unshift("◆ The plan in force has changed since this preview.");
  setChildren(byId("plan-notes"), notes, (note) => note, (note) => element("li", "", note));
}

function draw() {
  const { state, lost } = store;
  const inForce = JSON.stringify(state.policy);
  if (!edits && inForce !== shownPolicy) {
    showPolicy(state.policy);
    shownPolicy = inForce;
  }
  for (const id of ["preview", "apply"]) setUsable(byId(id), !busy && !lost);
  setUsable(byId("roll-back"), !busy && !lost && !!state.earlier_policy);
  setText(byId("roll-back"), state.earlier_policy ? `Roll back to ${state.earlier_policy.allocator}` : "Roll back");
  byId("discard").hidden = !edits && !store.preview;
  drawTrial();
  drawOutcome();
}

export function startPolicy() {
  // Listing starts a process on the controller, so it waits for the page to load or the user to need it.
  let wanted = false;
  const listOnce = () => {
    if (wanted) listPlugins();
    wanted = false;
  };
  watchMesh([], () => {
    wanted = true;
    setTimeout(listOnce, LISTING_DELAY_MS);
  });
  for (const name of ["focusin", "pointerenter"]) form.addEventListener(name, listOnce);
  watchMesh(["state", "lost", "preview"], draw);
  form.addEventListener("input", () => {
    edits += 1;
    showSettings();
    update({ preview: null });
    if (!busy) say("");
    draw();
  });
  // A browser cannot highlight an invalid field that is collapsed.
  form.addEventListener("invalid", (event) => event.target.closest("details")?.setAttribute("open", ""), true);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (!isUsable(event.submitter)) return;
    if (event.submitter.id === "apply") run("Planning and switching…", () => swap("policy", requestedChanges()));
    else run("Working out the preview…", preview);
  });
  byId("roll-back").addEventListener("click", ({ target }) => isUsable(target) && run("Rolling back…", () => swap("policy/rollback")));
  byId("cancel-trial").addEventListener("click", ({ target }) => isUsable(target) && cancelTrial());
  byId("discard").addEventListener("click", () => {
    byId("allocator").focus(); // this button is about to be removed
    discard();
    say("");
    draw();
  });
}
