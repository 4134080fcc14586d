"""Tell degrees from metres, where a file of any format has coordinates with no unit."""

from collections.abc import Iterable, Sequence
from statistics import median
from typing import Literal, NamedTuple

from fairmesh.formats.files.cells import parse_degrees
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers.graphs.values import as_list, as_number, as_object

# Most nodes of a mesh lie within half a degree (55 km) of its middle, and few meshes fit into one metre.
_MAX_SPREAD_DEGREES = 0.5
_MIN_SPREAD_M = 1.0
_MAX_REGION_DEGREES = 5.0
_SAMPLE = 500


class Guess(NamedTuple):
    unit: Literal["metres", "degrees"] | None
    """None if it is ambiguous."""
    orders: tuple[tuple[str, str], ...] = ()
    """What the two coordinates could be in degrees. Empty unless they would fit into one region of the Earth."""


def guess_unit(pairs: Sequence[tuple[str, str]]) -> Guess:
    """Guess from medians, so that a stray node does not decide."""
    pairs = pairs[:: len(pairs) // _SAMPLE + 1]
    angles = [(parse_degrees(a), parse_degrees(b)) for a, b in pairs]
    points = [(a, b) for a, b in angles if a is not None and b is not None]
    if not points:
        return Guess("metres")
    # Maps put the nodes that have no position at 0, 0, and these may be the majority.
    if points.count((0, 0)) > 1 and len(placed := [point for point in points if any(point)]) > 1:
        points = placed
    middle = [median(axis) for axis in zip(*points, strict=True)]
    spread = median(max(abs(a - middle[0]), abs(b - middle[1])) for a, b in points)
    decimals = max(len(cell.replace(",", ".").partition(".")[2]) for pair in pairs for cell in pair)
    if min(map(abs, middle)) > 90 or max(map(abs, middle)) > 180:
        return Guess("metres")
    orders = tuple(order for order in (("lon", "lat"), ("lat", "lon")) if abs(middle[order.index("lat")]) <= 90)
    is_off_centre = max(map(abs, middle)) > 1
    if (spread <= _MAX_SPREAD_DEGREES and decimals >= 3 and is_off_centre) or any("°" in cell for cell in pairs[0]):
        return Guess("degrees", orders)
    if max(abs(value) for point in points for value in point) > 180:
        return Guess("metres")
    is_region = decimals and is_off_centre and 0 < spread <= min(_MAX_REGION_DEGREES, max(map(abs, middle)) / 10)
    return Guess("metres" if spread >= _MIN_SPREAD_M and decimals <= 3 else None, orders if is_region else ())


def guess_unit_of_numbers(points: Iterable[tuple[float | None, float | None]]) -> Guess:
    placed = [(x, y) for x, y in points if x is not None and y is not None]
    return guess_unit([(_written(x), _written(y)) for x, y in placed[:: len(placed) // _SAMPLE + 1]])


def guess_unit_of_nodes(nodes: object) -> Guess:
    """Guess for a scenario's list of nodes, which may not have been checked yet."""
    return guess_unit_of_numbers((as_number(n.get("x")), as_number(n.get("y"))) for n in map(as_object, as_list(nodes)))


def _written(number: float) -> str:
    return f"{number:.8f}".rstrip("0")


def doubt_about_xy(source: Source, guess: Guess, columns: str = "id,{},{}") -> str | None:
    """Return why x and y cannot be taken for metres, or note a lesser doubt. `columns` has a {} for each of them."""
    if not guess.orders:
        return None
    flags = " or ".join(f"--columns {columns.format(*order)}" for order in guess.orders)
    if guess.unit == "degrees":
        return f"x and y look like degrees; if so pass {flags}, and for metres --columns {columns.format('x', 'y')}"
    source.notice(f"x and y are taken for metres, though they could be degrees; if so pass {flags}")
    return None
