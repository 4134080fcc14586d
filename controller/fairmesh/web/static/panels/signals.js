// Each link's signal, margin and rates, with the least margin first. Only a mesh with a `radio` has this panel.

import { linkMatches, linkName } from "../data/nodes.js";
import { decibels, rate, ratesText, tightestFirst } from "../data/signals.js";
import { store, update, watchMesh } from "../data/store.js";
import { byId, counted, element, NONE, setText } from "../widgets/dom.js";
import { List } from "../widgets/list.js";

/** The columns of figures, in the order of the headings. */
const FIGURES = {
  "planned dBm": (link) => decibels(link.planned_signal_dbm),
  "measured dBm": (link) => decibels(link.signal_dbm),
  "SINR dB": (link) => decibels(link.sinr_db),
  "margin dB": (link) => decibels(link.margin_db),
  "mean Mb/s": (link) => rate(link.planned_rate_mbps),
  "seen Mb/s": (link) => (link.rate_mbps == null ? NONE : rate(link.rate_mbps)),
};

/** Whether the signal has fallen so far below the plan's that it alone would use up the margin. */
const isFaded = (link) => link.signal_dbm != null && link.planned_signal_dbm - link.signal_dbm > link.margin_db;

const list = new List(byId("signals-list"), {
  rowClass: "signal-row",
  picks: "link",
  keyOf: ({ a, b }) => JSON.stringify([a, b]),
  valueOf: ({ a, b }) => JSON.stringify([a, b]),
  create: () => [element("span"), ...Object.keys(FIGURES).map(() => element("span", "number")), element("span")],
  fill([name, ...cells], link) {
    setText(name, linkName(link), link.alarm ? "bad" : undefined);
    const figures = Object.entries(FIGURES).map(([heading, write], at) => {
      const marked = heading === "measured dBm" && isFaded(link);
      const text = `${marked ? "! " : ""}${write(link)}`;
      setText(cells[at], text, marked ? "bad" : undefined);
      return `${heading} ${text}`;
    });
    setText(cells.at(-1), ratesText(link));
    const uses = link.rates.map(
      (use) => `${rate(use.mbps)} Mb/s on channel ${use.channel}: ${counted(use.cells, "cell")}, ${decibels(use.signal_dbm)} dBm, margin ${decibels(use.margin_db)} dB`,
    );
    return [`${linkName(link)}: ${figures.join(", ")}`, ...uses].join("\n");
  },
});

function draw(reorder) {
  const { radio } = store.mesh;
  byId("signals").hidden = byId("link-shading").hidden = !radio;
  if (!radio) return;
  setText(byId("signals-rule"), `noise ${decibels(radio.noise_dbm)} dBm; plans keep a margin of ${decibels(radio.margin_db)} dB`);
  list.show(tightestFirst(store.links).filter(linkMatches), "No link is scheduled.", reorder);
}

export function startSignals() {
  watchMesh(["links"], () => draw(false));
  watchMesh(["query"], () => draw(true));
  const choice = byId("link-shading");
  choice.addEventListener("change", () => update({ shading: choice.value }));
}
