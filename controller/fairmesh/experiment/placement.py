"""Where an experiment's nodes stand. Made-up nodes are called n0, n1 and so on."""

import math
import random
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Unpack

from fairmesh.experiment.channel_sets import paper_channels
from fairmesh.experiment.checks import positive, whole
from fairmesh.experiment.console import print_notice
from fairmesh.formats import read_scenario
from fairmesh.formats.attributes import select
from fairmesh.formats.files.limits import MAX_ENTRIES
from fairmesh.formats.importing.mesh import FileOptions, MeshOptions, import_graph
from fairmesh.model import random_mesh as paper
from fairmesh.model.scenario import Node, Scenario
from fairmesh_agent.common.errors import InputError

Place = tuple[float, float]
Names = str | Iterable[str]

_MAX_NODES = MAX_ENTRIES["nodes"]
_MAX_DRAWS = 100_000


class Placement:
    """A mesh whose random parts are not drawn yet. `grid`, `line` and the other helpers make one."""

    def __init__(self, draw: Callable[[int, int], Scenario]) -> None:
        self._draw = draw


def drawn(placement: Placement, seed: int, run: int) -> Scenario:
    return placement._draw(seed, run)


def listed(names: Names) -> list[str]:
    return [str(name) for name in names] if isinstance(names, Iterable) and not isinstance(names, str) else [str(names)]


def grid(rows: int, columns: int, *, spacing_m: float = 200, gateways: Names = "n0") -> Placement:
    """Nodes numbered row by row, from n0 at (0, 0)."""
    count = whole("rows * columns", whole("rows", rows, 1) * whole("columns", columns, 1), 1, _MAX_NODES)
    step_m = positive("spacing_m", spacing_m)
    places = [(n % columns * step_m, n // columns * step_m) for n in range(count)]
    scenario = _mesh(f"grid-{rows}x{columns}", places, listed(gateways))
    return Placement(lambda seed, run: scenario)


def line(count: int, *, spacing_m: float = 200, gateways: Names = "n0") -> Placement:
    """Nodes along the x axis, from n0 at (0, 0)."""
    step_m = positive("spacing_m", spacing_m)
    places = [(n * step_m, 0.0) for n in range(whole("count", count, 1, _MAX_NODES))]
    scenario = _mesh(f"line-{count}", places, listed(gateways))
    return Placement(lambda seed, run: scenario)


def random_mesh(
    count: int, *, width_m: float, height_m: float | None = None, within_m: float | None = None, gateways: Names = "n0"
) -> Placement:
    """Nodes anywhere in a rectangle, or a square. Each has its own random stream, so one more moves no other.

    With `within_m`, a node is drawn again until it is that near an earlier one, which keeps the mesh connected.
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
    """The paper's scenario 1 to 8, with its channels and twelve primary users, drawn anew for each seed and run."""
    number = whole("the paper's scenario", number, 1, 8)

    def draw(seed: int, run: int) -> Scenario:
        scenario = paper.paper_scenario(number, random.Random(f"{seed}/{run}").getrandbits(63) if run else seed)
        return scenario.model_copy(update={"name": f"paper-{number}"})

    return Placement(draw)


def from_file(path: str | Path, *more_paths: str | Path, **options: Unpack[FileOptions]) -> Placement:
    """The files of one mesh, read as `fairmesh plan` reads them. The options are its flags, such as `gateways`."""
    scenario = read_scenario(path, *more_paths, on_notice=print_notice, **options)
    return Placement(lambda seed, run: scenario)


def from_networkx(graph: Any, **options: Unpack[MeshOptions]) -> Placement:
    """A networkx graph of any class. Its attributes are read as those of a GraphML file are."""
    scenario = import_graph(graph, **options).tell(print_notice)
    return Placement(lambda seed, run: scenario)


def _mesh(name: str, places: list[Place], gateways: list[str]) -> Scenario:
    nodes = [Node(id=f"n{number}", x=x, y=y) for number, (x, y) in enumerate(places)]
    for gateway in gateways:
        for index in select(nodes, gateway, "nodes"):
            nodes[index] = nodes[index].model_copy(update={"gateway": True})
    return Scenario(name=name, channels=paper_channels(), nodes=tuple(nodes))
