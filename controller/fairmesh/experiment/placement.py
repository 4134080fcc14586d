"""The placements and channel sets from which an experiment starts."""

import math
import random
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Unpack

from fairmesh.formats import read_scenario
from fairmesh.formats.attributes import checked, select
from fairmesh.formats.files.limits import MAX_ENTRIES
from fairmesh.formats.importing.mesh import FileOptions, MeshOptions, import_graph
from fairmesh.model import random_mesh as paper
from fairmesh.model.scenario import Channel, Node, Scenario
from fairmesh.results.display import print_notice
from fairmesh_agent.common.errors import InputError

Place = tuple[float, float]
Names = str | Iterable[str]

_MAX_NODES = MAX_ENTRIES["nodes"]
_MAX_DRAWS = 100_000


class Placement:
    """The nodes of an experiment, as `grid`, `from_file` and the like give them. Each run draws the random parts."""

    def __init__(self, draw: Callable[[int, int], Scenario]) -> None:
        self._draw = draw


def drawn(placement: Placement, seed: int, run: int) -> Scenario:
    return placement._draw(seed, run)


def listed(names: Names) -> list[str]:
    return [str(name) for name in names] if isinstance(names, Iterable) and not isinstance(names, str) else [str(names)]


def grid(rows: int, columns: int, *, spacing_m: float = 200, gateways: Names = "n0") -> Placement:
    """Place nodes in a grid, named `n0`, `n1` and so on, row by row from (0, 0).

    Args:
        rows: The number of rows.
        columns: The nodes in each row.
        spacing_m: The distance between neighbours.
        gateways: An id, a pattern such as `"n1*"`, or a list of those.

    Returns:
        A placement with the paper's channels.

    Raises:
        InputError: A number is out of range, or a gateway matches no node.
    """
    count = whole("rows * columns", whole("rows", rows, 1) * whole("columns", columns, 1), 1, _MAX_NODES)
    step_m = positive("spacing_m", spacing_m)
    places = [(n % columns * step_m, n // columns * step_m) for n in range(count)]
    return _fixed(_mesh(f"grid-{rows}x{columns}", places, listed(gateways)))


def line(count: int, *, spacing_m: float = 200, gateways: Names = "n0") -> Placement:
    """Place nodes along the x axis, named `n0`, `n1` and so on, from (0, 0).

    Args:
        count: The number of nodes.
        spacing_m: The distance between neighbours.
        gateways: As for `grid`.

    Returns:
        A placement with the paper's channels.

    Raises:
        InputError: A number is out of range, or a gateway matches no node.
    """
    step_m = positive("spacing_m", spacing_m)
    places = [(n * step_m, 0.0) for n in range(whole("count", count, 1, _MAX_NODES))]
    return _fixed(_mesh(f"line-{count}", places, listed(gateways)))


def random_mesh(
    count: int, *, width_m: float, height_m: float | None = None, within_m: float | None = None, gateways: Names = "n0"
) -> Placement:
    """Place nodes uniformly in a rectangle. Each has its own random stream, so adding one moves no other.

    Args:
        count: The number of nodes, which are named `n0`, `n1` and so on.
        width_m: The rectangle's width.
        height_m: Its height. The default is the width.
        within_m: Redraw each node until it is this near an earlier one, which keeps the mesh connected.
        gateways: As for `grid`.

    Returns:
        A placement with the paper's channels, drawn anew for each seed and run.

    Raises:
        InputError: A number is out of range.
    """
    count, names = whole("count", count, 1, _MAX_NODES), listed(gateways)
    width = positive("width_m", width_m)
    height = width if height_m is None else positive("height_m", height_m)
    reach_m = math.inf if within_m is None else positive("within_m", within_m)

    def draw_place(stream: random.Random, earlier: list[Place]) -> Place:
        for _ in range(_MAX_DRAWS):
            place = stream.uniform(0, width), stream.uniform(0, height)
            if not earlier or any(math.dist(place, other) <= reach_m for other in earlier):
                return place
        raise InputError(f"within_m={reach_m:g} is too short to find a place in {width:g} by {height:g} m")

    def draw(seed: int, run: int) -> Scenario:
        places: list[Place] = []
        for number in range(count):
            places.append(draw_place(random.Random(f"{seed}/{run}/place/{number}"), places))
        return _mesh(f"random-{count}", places, names)

    return Placement(draw)


def paper_scenario(number: int) -> Placement:
    """Take one of the paper's scenarios, with its gateways, channels and twelve primary users.

    Args:
        number: The scenario, from 1 to 8.

    Returns:
        A placement that is drawn anew for each seed and run.

    Raises:
        InputError: There is no such scenario.
    """
    number = whole("the paper's scenario", number, 1, 8)

    def draw(seed: int, run: int) -> Scenario:
        scenario = paper.paper_scenario(number, random.Random(f"{seed}/{run}").getrandbits(63) if run else seed)
        return scenario.model_copy(update={"name": f"paper-{number}"})

    return Placement(draw)


def from_file(path: str | Path, *more_paths: str | Path, **options: Unpack[FileOptions]) -> Placement:
    """Read a scenario, or another tool's files, as `fairmesh plan` does. Notices go to stderr.

    Args:
        path: The file.
        *more_paths: More files of the same mesh, such as a table of links.
        **options: The flags of `fairmesh import`, such as `gateways` or `min_delivery`.

    Returns:
        A placement with all that the files hold, events included.

    Raises:
        InputError: A file cannot be read as a mesh, or an option is invalid.
    """
    return _fixed(read_scenario(path, *more_paths, on_notice=print_notice, **options))


def from_networkx(graph: Any, **options: Unpack[MeshOptions]) -> Placement:
    """Take the nodes and links of a networkx graph.

    Args:
        graph: A graph of any class. Its attributes are read as a GraphML file's are.
        **options: `gateways`, `keep`, `cables` and `min_delivery`, as for `from_file`.

    Returns:
        The graph as a placement.

    Raises:
        InputError: The graph is no usable mesh, or an option is invalid.
    """
    return _fixed(import_graph(graph, **options).tell(print_notice))


def _fixed(scenario: Scenario) -> Placement:
    return Placement(lambda seed, run: scenario)


def _mesh(name: str, places: list[Place], gateways: list[str]) -> Scenario:
    nodes = [Node(id=f"n{number}", x=x, y=y) for number, (x, y) in enumerate(places)]
    for gateway in gateways:
        for index in select(nodes, gateway, "nodes"):
            nodes[index] = nodes[index].model_copy(update={"gateway": True})
    return Scenario(name=name, channels=paper_channels(), nodes=tuple(nodes))


def channels(
    capacities_mbps: Iterable[float], *, range_m: float = 250, interference_range_m: float | None = None
) -> tuple[Channel, ...]:
    """Make channels that differ only in capacity.

    Args:
        capacities_mbps: The capacity of each, in Mb/s.
        range_m: How far a link can reach.
        interference_range_m: How far a sender interferes. The default is twice `range_m`.

    Returns:
        The channels, with ids from 1.

    Raises:
        InputError: A capacity or range is invalid.
    """
    if isinstance(capacities_mbps, str) or not isinstance(capacities_mbps, Iterable):
        raise InputError(f"channels() needs a list of capacities in Mb/s, such as [54, 36], not {capacities_mbps!r}")
    reach_m = 2 * positive("range_m", range_m) if interference_range_m is None else interference_range_m
    return tuple(
        checked(Channel, id=number, capacity_mbps=mbps, range_m=range_m, interference_range_m=reach_m)
        for number, mbps in enumerate(capacities_mbps, start=1)
    )


def paper_channels(number: int = 5) -> tuple[Channel, ...]:
    """Take the channels of one of the paper's scenarios.

    Args:
        number: The scenario, from 1 to 8.

    Returns:
        Its 24 channels.

    Raises:
        InputError: There is no such scenario.
    """
    return paper.paper_channels(whole("the paper's scenario", number, 1, 8))


def whole(name: str, value: object, minimum: int, maximum: float = math.inf) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and minimum <= int(value) <= maximum:
        return int(value)
    span = f"from {minimum} to {maximum:,}" if maximum < math.inf else f"of at least {minimum}"
    raise InputError(f"{name} must be a whole number {span}, not {value!r}")


def positive(name: str, value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf:
        return float(value)
    raise InputError(f"{name} must be a number above 0, not {value!r}")
