"""Draw a plan's frame as radios against slots."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from fairmesh.figures.sheet import GREY, ROW_CM, SCALE, Sheet
from fairmesh.model.plan import Frame, Plan
from fairmesh.model.scenario import Scenario

_MAX_HEIGHT_CM = 20
_MAX_VECTOR_BOXES = 5000
_MAX_NUMBERS = 1500
_MAX_IN_LEGEND = 6
_DIGIT_PT = 5.5
_MIN_NUMBERED_HEIGHT = 0.65


class _Box(NamedTuple):
    """Consecutive slots that one radio spends on one channel, at one rate."""

    row: int
    first_slot: int
    slots: int
    channel: int
    height: float
    """The rate as a share of the frame's fastest, or 1 if cells have no rates."""


def draw_frame(scenario: Scenario, plan: Plan, sheet: Sheet) -> None:
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch

    frame = plan.frame
    order = {node.id: (not node.gateway, number) for number, node in enumerate(scenario.nodes)}
    radios = sorted(frame.channels_by_radio(), key=lambda radio: (order[radio[0]], radio[1]))
    top_mbps = max((cell.mbps or 0 for slot in frame.slots for cell in slot), default=0)
    boxes = list(_boxes(frame, radios, top_mbps))
    height_cm = float(np.clip(len(radios) * ROW_CM, 2, _MAX_HEIGHT_CM))
    axes = sheet.begin(height_cm + 2, wide=True).add_subplot()
    colours, handles = _channel_colours(axes, sorted({box.channel for box in boxes}))
    roomy = height_cm >= 0.8 * ROW_CM * len(radios)
    half = 0.44 if roomy else 0.5
    outlines = [
        [(first, row - reach), (first + slots, row - reach), (first + slots, row + reach), (first, row + reach)]
        for row, first, slots, _, height in boxes
        for reach in [half * height]
    ]
    fills = [colours[box.channel] for box in boxes]
    axes.add_collection(
        PolyCollection(outlines, facecolors=fills, linewidths=0, rasterized=len(outlines) > _MAX_VECTOR_BOXES)
    )
    if frame.quiet:
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": GREY, "hatch": "//////", "linewidth": 0}
        axes.broken_barh([(slot, 1) for slot in frame.quiet], (-0.5, max(len(radios), 1)), **style)
        handles["Quiet, for sensing"] = Patch(**style)
    sheet.name_rows(axes, [f"{node} / {radio}" for node, radio in radios], height_cm * (1.25 if roomy else 1))
    axes.set(xlim=(0, len(frame.slots)), xlabel=f"Slot ({frame.slot_us / 1000:g} ms each)", ylabel="Node / radio")
    if top_mbps:
        axes.set_xlabel(f"{axes.get_xlabel()}. A turn is as tall as its rate, up to {top_mbps:g} Mb/s")
    axes.locator_params(axis="x", integer=True)
    sheet.legend(handles)
    if roomy:
        sheet.settle()
        _label_channels(axes, boxes, colours, axes.bbox.width * 72 / sheet.figure.dpi / len(frame.slots))


def _boxes(frame: Frame, radios: list[tuple[str, int]], top_mbps: float) -> Iterator[_Box]:
    turns = defaultdict[tuple[str, int], dict[int, tuple[int, float]]](dict)
    for number, slot in enumerate(frame.slots):
        for cell in slot:
            turn = cell.channel, cell.mbps / top_mbps if cell.mbps else 1
            turns[cell.a, cell.radio_a][number] = turns[cell.b, cell.radio_b][number] = turn
    for row, radio in enumerate(radios):
        for found, run in groupby(range(len(frame.slots)), turns[radio].get):
            if found is not None:
                slots = list(run)
                yield _Box(row, slots[0], len(slots), *found)


def _channel_colours(axes: Any, channels: list[int]) -> tuple[dict[int, Any], dict[str, Any]]:
    """Return each channel's colour and the legend's entries. Many channels get a colour bar instead."""
    from matplotlib import cm, colormaps, colors, patches

    shades = colormaps[SCALE](np.linspace(0.08, 0.95, len(channels)))
    colours = dict(zip(channels, shades, strict=True))
    if len(channels) <= _MAX_IN_LEGEND:
        return colours, {f"Channel {channel}": patches.Patch(color=colour) for channel, colour in colours.items()}
    scale = cm.ScalarMappable(colors.Normalize(-0.5, len(channels) - 0.5), colors.ListedColormap(shades))
    bar = axes.figure.colorbar(scale, ax=axes, label="Channel", location="top", aspect=60, pad=0.01)
    ticks = range(0, len(channels), 1 + len(channels) // 25)
    bar.set_ticks(ticks, labels=[str(channels[tick]) for tick in ticks])
    return colours, {}


def _label_channels(axes: Any, boxes: list[_Box], colours: dict[int, Any], slot_pt: float) -> None:
    """Write the channel into each box with room for it, since shades are hard to tell apart."""
    tall = (box for box in boxes if box.height >= _MIN_NUMBERED_HEIGHT)
    fitting = [box for box in tall if box.slots * slot_pt >= 0.66 * _DIGIT_PT * len(str(box.channel))]
    for row, first, slots, channel, _ in sorted(fitting, key=lambda box: -box.slots)[:_MAX_NUMBERS]:
        ink = "black" if colours[channel][1] > 0.55 else "white"
        middle = first + slots / 2
        axes.text(middle, row, str(channel), color=ink, fontsize=_DIGIT_PT, ha="center", va="center_baseline")
