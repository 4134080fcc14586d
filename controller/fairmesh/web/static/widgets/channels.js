// How a channel looks: a colour, a pattern, and its number wherever that fits.

import { remembered, store, update, watchMesh } from "../data/store.js";
import { byId, element, setChildren, surface } from "./dom.js";

// Seven colours and five patterns give 35 looks, and neighbours differ in both. All are light enough for dark numbers.
const COLOURS = ["#62b5ec", "#f0a92e", "#45c39c", "#dd93c0", "#e6d750", "#f2855a", "#aaa3f0"];
const PATTERNS = [[], [[0, 6, 6, 0]], [[0, 1.5, 6, 1.5]], [[0, 0, 6, 6]], [[2, 3, 4, 3], [3, 2, 3, 4]]];
const NUMBER_COLOUR = "#10161f";
const TILE_PX = 6;
const MIN_TEXT_PX = 6;

const looks = remembered((mesh) => new Map(mesh.channels.map(({ id }, at) => [id, look(at)])));

function look(at) {
  const colour = COLOURS[at % COLOURS.length];
  const tile = Object.assign(element("canvas"), { width: TILE_PX, height: TILE_PX });
  const pen = tile.getContext("2d", { willReadFrequently: true });
  pen.fillStyle = colour;
  pen.fillRect(0, 0, TILE_PX, TILE_PX);
  pen.strokeStyle = "#0007";
  for (const [x0, y0, x1, y1] of PATTERNS[at % PATTERNS.length]) {
    pen.moveTo(x0, y0);
    pen.lineTo(x1, y1);
  }
  pen.stroke();
  return { colour, pattern: pen.createPattern(tile, "repeat") };
}

export const channelColour = (channel) => looks(store.mesh).get(channel)?.colour ?? store.colours.link;

/** Paints a channel's block, faded while another channel is selected. */
export function paintChannel(pen, channel, x, y, width, height, text = "") {
  pen.save();
  if (store.channel != null && store.channel !== channel) pen.globalAlpha = 0.18;
  pen.fillStyle = looks(store.mesh).get(channel)?.pattern ?? store.colours.link;
  pen.fillRect(x, y, width, height);
  const textWidth = text && width >= MIN_TEXT_PX ? pen.measureText(text).width : Infinity;
  if (textWidth <= width + 1) {
    const plate = Math.min(width, textWidth + 4);
    pen.fillStyle = channelColour(channel);
    pen.fillRect(x + (width - plate) / 2, y, plate, height);
    pen.fillStyle = NUMBER_COLOUR;
    pen.textAlign = "center";
    pen.fillText(text, x + width / 2, y + height / 2 + 0.5);
  }
  pen.restore();
}

function keyButton({ id }) {
  const button = element("button", "", element("canvas"));
  button.ariaLabel = `Channel ${id}`;
  button.addEventListener("click", () => update({ channel: store.channel === id ? null : id }));
  return button;
}

export function startChannelKey() {
  watchMesh(["channel"], () =>
    setChildren(byId("channel-key"), store.mesh.channels, ({ id }) => id, keyButton, (button, channel) => {
      button.ariaPressed = store.channel === channel.id;
      button.title = `Single out channel ${channel.id}, of ${channel.capacity_mbps} Mb/s`;
      const text = String(channel.id);
      const { pen, width, height } = surface(button.firstChild, Math.max(store.mesh.channels.length > 12 ? 18 : 40, 7 * text.length), 22);
      paintChannel(pen, channel.id, 0, 0, width, height);
      paintChannel(pen, channel.id, 0, 0, width, 13, text);
    }),
  );
}
