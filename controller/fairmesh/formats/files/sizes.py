"""A rough count of the entries in a large JSON file, so that too many are refused before the careful reading."""

from collections import Counter
from typing import Any


def count_entries(data: Any) -> Counter[str]:
    """The length of each outermost list, also of a NetJSON collection's graphs. GeoJSON's points count as nodes."""
    counts: Counter[str] = Counter()
    for graph in _objects(data, "collection") or [data]:
        if isinstance(graph, dict):
            counts.update({key: len(entries) for key, entries in graph.items() if isinstance(entries, list)})
    geometries = (feature.get("geometry") for feature in _objects(data, "features"))
    counts["nodes"] += sum(isinstance(shape, dict) and shape.get("type") == "Point" for shape in geometries)
    return counts


def _objects(data: Any, key: str) -> list[dict[str, Any]]:
    items = data.get(key) if isinstance(data, dict) else None
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []
