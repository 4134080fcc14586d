// Each router's bandwidth: planned against delivered, or now against then during a preview.

import { changeText, changeTone, matchingNodes, previewed, verdictText, worstFirst } from "../data/nodes.js";
import { store, watchMesh } from "../data/store.js";
import { byId, element, mbps, setText } from "../widgets/dom.js";
import { List } from "../widgets/list.js";

const MAX_MEDIANS_SHOWN = 3;

const order = byId("order");
let fullScaleMbps = 1;

function columns(node) {
  const preview = previewed(store.preview)?.get(node.id);
  if (!preview) {
    const remark = verdictText(node) || (node.delivered_mbps == null ? "unmeasured" : node.offered_mbps === 0 && !node.queued_mbit ? "idle" : "");
    return { values: [node.planned_mbps, node.delivered_mbps], remark, tone: node.verdict.tone };
  }
  const { now_mbps: now, then_mbps: then, change } = preview;
  return { values: [now, then], remark: changeText(change, mbps), tone: changeTone(change) };
}

const headings = () => (store.preview ? ["Now", "Then"] : ["Planned", "Delivered"]);

const list = new List(byId("bandwidth-list"), {
  rowClass: "bandwidth-row",
  rowHeight: 22,
  create: () => [
    element("span"),
    element("span", "bars", element("i", "outline"), element("i", "solid")),
    element("span", "number"),
    element("span", "number"),
    element("span", "number"),
  ],
  fill([name, bars, first, second, last], node) {
    const { values, remark, tone } = columns(node);
    setText(name, node.id);
    setText(last, remark, tone);
    [first, second].forEach((cell, at) => {
      setText(cell, mbps(values[at]));
      bars.children[at].classList.toggle("beyond", values[at] > fullScaleMbps);
      bars.children[at].style.width = `${Math.min(100, (100 * values[at]) / fullScaleMbps)}%`;
    });
    const figures = headings().map((heading, at) => `${heading.toLowerCase()} ${mbps(values[at])}`);
    return `${node.id}: ${figures.join(", ")} Mb/s ${remark}`.trim();
  },
});

function draw(reorder) {
  const preview = previewed(store.preview);
  const changeOf = ({ id }) => preview.get(id)?.change ?? 0;
  const worst = preview ? (a, b) => changeOf(a) - changeOf(b) : worstFirst;
  const compare = { worst, best: (a, b) => worst(b, a), name: () => 0 }[order.value];
  const routers = matchingNodes().filter((node) => !node.gateway).sort(compare);
  // Measurements fluctuate, so they do not set the scale. Nor do outliers, whose bars end in a point.
  const planned = routers.flatMap((node) => columns(node).values.slice(0, preview ? 2 : 1)).filter((value) => value > 0);
  planned.sort((a, b) => a - b);
  fullScaleMbps = Math.min(1.1 * planned.at(-1), MAX_MEDIANS_SHOWN * planned[planned.length >> 1]) || 1;
  setText(byId("bandwidth-title"), preview ? `Bandwidth under ${store.preview.policy.allocator}` : "Bandwidth");
  setText(byId("first-column"), headings()[0]);
  setText(byId("second-column"), headings()[1]);
  list.show(routers, "Every node is a gateway.", reorder);
}

export function startBandwidth() {
  watchMesh(["nodes"], () => draw(false));
  watchMesh(["preview", "query"], () => draw(true));
  order.addEventListener("change", () => draw(true));
}
