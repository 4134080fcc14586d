"""Where in a scenario a fault lies, and the faults that any of its lists can have."""

from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import NamedTuple

from fairmesh_agent.common.errors import suggest

KeyPath = tuple[str | int, ...]


class Place(NamedTuple):
    """Where in a document something is. It prints as `nodes[3].radios (node 'shed')`."""

    path: KeyPath
    node_id: str | None = None

    def __str__(self) -> str:
        path = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.path).removeprefix(".")
        return path if self.node_id is None else f"{path} (node {self.node_id!r})"


Faults = Iterator[tuple[Place, str]]


def unknown_node(path: KeyPath, node_id: str, node_ids: Collection[str]) -> Faults:
    if node_id not in node_ids:
        yield Place(path), f"there is no node {node_id!r}; {suggest(node_id, node_ids)}"


def repeats(keys: Iterable[Hashable]) -> Iterator[tuple[int, int]]:
    """Yield the index of each repeated key, and that of its first use."""
    first_index: dict[Hashable, int] = {}
    for index, key in enumerate(keys):
        if (first := first_index.setdefault(key, index)) != index:
            yield index, first
