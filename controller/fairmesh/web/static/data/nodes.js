// What follows from the store: how each node is doing, and which channels it lost when.

import { ranges } from "../widgets/dom.js";
import { remembered, store } from "./store.js";

const STARVED_SHARE_OF_MEDIAN = 0.1;
const SHORT_SHARE_OF_PLANNED = 0.5;
const SETTLING_FRAMES = 3;
const NOTHING_MBPS = 1e-6;
const UNCHANGED_SHARE = 0.005;

/** The worst has the lowest rank. Each sign is the verdict's shape on the map too. */
export const VERDICTS = {
  down: { rank: 0, sign: "✕", word: "down", tone: "bad" },
  starved: { rank: 1, sign: "▲", word: "starved", tone: "bad" },
  trouble: { rank: 2, sign: "◆", word: "trouble", tone: "warn" },
  short: { rank: 3, sign: "◇", word: "short", tone: "warn" },
  fine: { rank: 4, sign: "", word: "" },
};

export const verdictText = ({ verdict }) => `${verdict.sign} ${verdict.word}`.trim();

const collator = new Intl.Collator("en", { numeric: true });
const sortedByName = remembered((mesh) => mesh.nodes.toSorted((a, b) => collator.compare(a.id, b.id)));

/** Returns the nodes with their verdicts, by name. The panels' stable sorts keep that order for ties. */
export function judged(mesh, state, plan) {
  const states = new Map(state.nodes.map((node) => [node.id, node]));
  const nodes = sortedByName(mesh).filter(({ id }) => states.has(id)).map((node) => ({ ...node, ...states.get(node.id) }));
  const served = nodes.filter((node) => node.planned_mbps > NOTHING_MBPS).map((node) => node.planned_mbps / node.weight);
  const median = served.sort((a, b) => a - b)[(served.length - 1) >> 1] ?? 0;
  const settled = isSettled(state, plan);
  const alarms = new Map(state.alarms.filter((alarm) => alarm.nodes.length === 1).map((alarm) => [alarm.nodes[0], alarm]));
  for (const node of nodes) {
    node.alarm = alarms.get(node.id);
    node.starved = !!node.alarm || (!!state.plan && isStarved(node, median));
    node.verdict = verdictOn(node, settled && plan);
  }
  return new Map(nodes.map((node) => [node.id, node]));
}

function isStarved(node, median) {
  const planned = node.planned_mbps ?? 0;
  if (node.gateway || !node.up || (node.demand_mbps != null && planned >= node.demand_mbps / 2)) return false;
  return planned <= NOTHING_MBPS || planned / node.weight < STARVED_SHARE_OF_MEDIAN * median;
}

/** Delivery is measured over a frame and queues take several to fill, so a new plan is not judged at once. */
function isSettled(state, plan) {
  const sinceS = state.events.findLast(({ name }) => name === "plan.active")?.at_s ?? -Infinity;
  return !!plan && state.now_s - sinceS > (SETTLING_FRAMES * plan.frame.slots * plan.frame.slot_us) / 1e6;
}

/** A blocked source offers only what it delivers, and is known by a queue longer than its route explains. */
function dueMbps(node, { frame, routes }) {
  const own = Object.hasOwn(routes, node.id) ? routes[node.id] : [];
  const waitS = (Math.max(1, ...own.map(({ path }) => path.length)) * frame.slots * frame.slot_us) / 1e6;
  const isBlocked = node.queued_mbit > node.offered_mbps * waitS;
  return isBlocked ? node.planned_mbps : Math.min(node.planned_mbps, node.offered_mbps ?? Infinity);
}

function verdictOn(node, settledPlan) {
  if (!node.up || node.switched_off) return VERDICTS.down;
  if (node.starved) return VERDICTS.starved;
  if (node.trouble) return VERDICTS.trouble;
  const short = settledPlan && node.delivered_mbps != null && node.delivered_mbps < SHORT_SHARE_OF_PLANNED * dueMbps(node, settledPlan);
  return short ? VERDICTS.short : VERDICTS.fine;
}

export const worstFirst = (a, b) => a.verdict.rank - b.verdict.rank || (a.planned_mbps ?? 0) - (b.planned_mbps ?? 0);

export const linkName = ({ a, b }) => `${a} - ${b}`;

/** Such as "20 % on 3; 100 % on 1–2", with the worst first. */
export function channelsText({ channels }) {
  const alike = [...Map.groupBy(channels, ({ delivery }) => Math.round(100 * delivery))].sort(([a], [b]) => a - b);
  return alike.map(([percent, group]) => `${percent} % on ${ranges(group.map(({ channel }) => channel))}`).join("; ") || "unmeasured";
}

export function matches(node) {
  const query = store.query.trim().toLowerCase();
  return !query || node.id.toLowerCase().includes(query) || !!node.label?.toLowerCase().includes(query);
}

export const linkMatches = ({ a, b }) => [a, b].some((id) => store.nodes.has(id) && matches(store.nodes.get(id)));
export const matchingNodes = () => [...store.nodes.values()].filter(matches);

/** Returns `then` minus `now`, or 0 if they differ only by rounding. */
export function change(now, then) {
  return Math.abs(then - now) > Math.max(NOTHING_MBPS, UNCHANGED_SHARE * now) ? then - now : 0;
}

export const changeText = (amount, write) => (amount ? `${amount > 0 ? "+" : "−"}${write(Math.abs(amount))}` : "same");
export const changeTone = (amount) => (amount > 0 ? "good" : amount < 0 ? "bad" : undefined);

/** A preview's routers by their ids. */
export const previewed = remembered(
  (preview) => preview && new Map(preview.nodes.map((node) => [node.id, { ...node, change: change(node.now_mbps, node.then_mbps) }])),
);

/** How long a loss counts as recent. */
export const RECENT_S = 10;

/**
 * Each interval in which a node lacked a channel. One that began before the node joined or came back is not
 * `witnessed`: its start is unknown.
 */
const allLosses = remembered((spectrum) => {
  const found = [];
  for (const [node, changes] of Object.entries(spectrum.nodes)) {
    const open = new Map();
    changes.forEach(({ at_s: atS, taken_channels: taken }, at) => {
      for (const [channel, loss] of open) {
        if (taken?.includes(channel)) continue;
        loss.untilS = atS;
        open.delete(channel);
      }
      for (const channel of taken ?? []) {
        if (open.has(channel)) continue;
        open.set(channel, { node, channel, fromS: atS, untilS: Infinity, witnessed: !!changes[at - 1]?.taken_channels });
        found.push(open.get(channel));
      }
    });
  }
  return found;
});

export const lossesByNode = remembered((spectrum) => Map.groupBy(allLosses(spectrum), ({ node }) => node));
export const lossesByChannel = remembered((spectrum) => Map.groupBy(allLosses(spectrum), ({ channel }) => channel));

/** The start of the latest witnessed loss, or a time before all others. */
export const lastLossS = (losses = []) =>
  losses.reduce((latest, { witnessed, fromS }) => (witnessed && fromS > latest ? fromS : latest), -Number.MAX_VALUE);

/** The channel that was taken last: when, and the nodes that lack it now. Null if none was seen to be taken. */
export const lastTaken = remembered((spectrum) => {
  const atS = lastLossS(allLosses(spectrum));
  const last = allLosses(spectrum).find(({ witnessed, fromS }) => witnessed && fromS === atS);
  if (!last) return null;
  const lasting = lossesByChannel(spectrum).get(last.channel).filter(({ untilS }) => untilS === Infinity);
  return { channel: last.channel, atS, nodes: lasting.map(({ node }) => node) };
});
