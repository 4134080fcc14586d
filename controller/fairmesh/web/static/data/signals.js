// Each link's planned signal, rates and margin, in words and in shades. A mesh has them only if it has a `radio`.

import { fixed, ranges } from "../widgets/dom.js";
import { remembered } from "./store.js";

export const decibels = (value) => fixed(value, 1).replace("-", "−");
/** A rate of the table is written as it is listed, such as 5.5 or 54. */
export const rate = (value) => String(Number(value.toPrecision(3)));

/** The links that have rates, with the least margin first. */
export const tightestFirst = remembered(({ links }) =>
  links.filter(({ rates }) => rates.length).sort((a, b) => a.margin_db - b.margin_db),
);

/** Such as "54 Mb/s × 12 on 1–2; 36 Mb/s × 3 on 1", which counts the cells at each rate. */
export function ratesText({ rates }) {
  const parts = [...Map.groupBy(rates, ({ mbps }) => mbps)].map(([mbps, uses]) => {
    const cells = uses.reduce((sum, use) => sum + use.cells, 0);
    return `${rate(mbps)} Mb/s × ${cells} on ${ranges(uses.map(({ channel }) => channel))}`;
  });
  return parts.join("; ");
}

const FIGURES = {
  signal: { key: "planned_signal_dbm", name: "planned signal", unit: "dBm", write: decibels },
  measured: { key: "signal_dbm", name: "measured signal", unit: "dBm", write: decibels },
  rate: { key: "planned_rate_mbps", name: "mean rate", unit: "Mb/s", write: rate },
  margin: { key: "margin_db", name: "margin", unit: "dB", write: decibels },
};

/** From the lowest value to the highest. Lightness rises steadily, and both ends show in either theme. */
export const SHADES = ["#7b2fa8", "#b5367a", "#dd513a", "#f3861a", "#e8bf1c"];

/** The links with a shade and a label for one of the figures, lowest first, and the key to them. Null for none. */
export const shadedLinks = remembered((links, choice) => {
  if (!Object.hasOwn(FIGURES, choice)) return null;
  const { key, name, unit, write } = FIGURES[choice];
  const known = tightestFirst(links).filter((link) => link[key] != null).sort((a, b) => a[key] - b[key]);
  if (!known.length) return { links: [], key: `no ${name}` };
  const [least, most] = [known[0][key], known.at(-1)[key]];
  const shade = (value) => SHADES[Math.round(((SHADES.length - 1) * (value - least)) / (most - least || 1))];
  return {
    links: known.map((link) => ({ ids: [link.a, link.b], shade: shade(link[key]), label: write(link[key]) })),
    key: `${name}, ${write(least)} to ${write(most)} ${unit}`,
  };
});
