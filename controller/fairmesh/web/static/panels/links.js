// Each link: its planned load and delivery beside what was measured. The API lists the worst first.

import { channelsText, linkMatches, linkName } from "../data/nodes.js";
import { store, watchMesh } from "../data/store.js";
import { byId, counted, element, fixed, mbps, NONE, setText, share } from "../widgets/dom.js";
import { List } from "../widgets/list.js";

const count = (frames) => frames?.toLocaleString("en") ?? NONE;

/** The columns of figures, in the order of the headings. */
const FIGURES = {
  "planned Mb/s": (link) => mbps(link.planned_mbps),
  "carried Mb/s": (link) => mbps(link.delivered_mbps),
  "planned delivery": (link) => share(link.planned_delivery),
  "measured delivery": (link) => share(link.delivery),
  "frames sent": (link) => count(link.sent),
  received: (link) => count(link.received),
  repeated: (link) => count(link.repeated),
  late: (link) => count(link.late),
  dBm: (link) => fixed(link.signal_dbm, 0),
  "rate Mb/s": (link) => mbps(link.rate_mbps),
};

const list = new List(byId("links-list"), {
  rowClass: "link-row",
  picks: "link",
  keyOf: ({ a, b }) => JSON.stringify([a, b]),
  valueOf: ({ a, b }) => JSON.stringify([a, b]),
  create: () => [element("span"), element("span"), ...Object.keys(FIGURES).map(() => element("span", "number")), element("span")],
  fill([name, alarm, ...cells], link) {
    const tone = link.alarm ? "bad" : undefined;
    setText(name, linkName(link), tone);
    setText(alarm, link.alarm ? `! ${link.alarm}` : "", tone);
    const figures = Object.entries(FIGURES).map(([heading, write], at) => {
      setText(cells[at], write(link));
      return `${heading} ${write(link)}`;
    });
    setText(cells.at(-1), channelsText(link));
    return `${linkName(link)}: ${link.alarm ? `alarm ${link.alarm}; ` : ""}${figures.join(", ")}; ${channelsText(link)}`;
  },
});

function draw(reorder) {
  const { links } = store.links;
  const unmeasured = links.filter(({ delivery }) => delivery == null).length;
  setText(byId("links-count"), counted(links.length, "link") + (unmeasured ? `, ${unmeasured} unmeasured` : ""));
  list.show(links.filter(linkMatches), "No link is scheduled.", reorder);
}

export function startLinks() {
  watchMesh(["links"], () => draw(false));
  watchMesh(["query"], () => draw(true));
}
