// The strip of alarms above the panels. Pressing one shows its link or router.

import { store, update, watchMesh } from "../data/store.js";
import { byId, counted, duration, element, setChildren, setText } from "../widgets/dom.js";

const MAX_SHOWN = 3;

function alarmRow({ nodes }) {
  const button = element("button");
  button.addEventListener("click", () => {
    update({ chosen: nodes[0], link: nodes.length > 1 ? JSON.stringify(nodes) : null });
    byId(nodes.length > 1 ? "links" : "node").scrollIntoView({ block: "nearest" });
  });
  return element("li", "", button);
}

function draw() {
  const alarms = store.state.alarms.toSorted((a, b) => a.name.localeCompare(b.name));
  byId("alarms").hidden = !alarms.length;
  setText(byId("alarm-count"), `! ${counted(alarms.length, "alarm")}`);
  setText(byId("more-alarms"), alarms.length > MAX_SHOWN ? `and ${alarms.length - MAX_SHOWN} more, first in the lists` : "");
  setChildren(byId("alarm-list"), alarms.slice(0, MAX_SHOWN), ({ nodes }) => JSON.stringify(nodes), alarmRow, (row, alarm) =>
    setText(row.firstChild, `${alarm.name}: ${alarm.text} (${duration(alarm.for_s)})`),
  );
}

export const startAlarms = () => watchMesh(["state"], draw);
