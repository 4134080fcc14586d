"""Links that JSON gives as each node's neighbours, as in {"a": ["b", "c"]} or {"a": {"b": {"etx": 1.5}}}."""

from itertools import islice
from typing import Any

from fairmesh.formats.readers.graphs.values import LINK_WORDS, as_id, as_object, spelling

NEIGHBOURS = ("neighbors", "neighbours", "links", "adjacency", "adjacencies", "adj")
_FAR_ENDS = ("id", "name", "node", "neighbor", "neighbour", "target", "to")
_SAMPLE = 20


def links_to(node_id: str, neighbours: list[Any] | dict[str, Any]) -> list[dict[str, Any]]:
    """A neighbour is an id, an object, or an id with a weight or with properties."""
    items = map(list, neighbours.items()) if isinstance(neighbours, dict) else neighbours
    return [_link_to(item) | {"source": node_id} for item in items]


def _link_to(item: object) -> dict[str, Any]:
    if isinstance(item, list) and len(item) == 2:
        return (item[1] if isinstance(item[1], dict) else {"weight": item[1]}) | {"target": item[0]}
    if not isinstance(item, dict):
        return {"target": item}
    key = next((key for key in _FAR_ENDS if key in item), None)
    return {"target" if name == key else name: value for name, value in item.items()}


def is_adjacency(items: dict[str, Any], is_expected: bool) -> bool:
    """Neighbours are keys themselves. Where links are expected, bare names or a link's qualities will do for a star."""
    sample = {name: of for name, of in islice(items.items(), _SAMPLE) if of is not None}
    if not all(isinstance(value, list | dict) for value in sample.values()):
        return False
    links = [link for name, of in sample.items() for link in links_to(name, _head(of))]
    if not links or not all(type(link.get("target")) in (str, int) for link in links):
        return False
    known = sum(as_id(link["target"]) in items and as_id(link["target"]) != link["source"] for link in links)
    if inner := [value for of in sample.values() for value in islice(as_object(of).values(), _SAMPLE)]:
        # An object's members may also be the properties of a node or of a link.
        if any(isinstance(value, str | list) for value in inner):
            return False
        is_plain = all(isinstance(value, dict) and all(map(_rates_a_link, value)) for value in inner)
    else:
        is_plain = all(isinstance(item, str) for of in sample.values() for item in islice(of, _SAMPLE))
        # Lists of two may also be positions, or links under names of their own.
        if len(sample) > 1 and all(len(of) == 2 for of in sample.values()):
            return known == len(links) or (known > 0 and is_plain)
    return 2 * known >= len(links) or (is_expected and (is_plain or (known > 0 and not inner)))


def _head(neighbours: list[Any] | dict[str, Any]) -> list[Any] | dict[str, Any]:
    return dict(islice(neighbours.items(), _SAMPLE)) if isinstance(neighbours, dict) else neighbours[:_SAMPLE]


def _rates_a_link(key: str) -> bool:
    return LINK_WORDS.get(spelling(key), ("a", 0))[0] not in ("a", "b")
