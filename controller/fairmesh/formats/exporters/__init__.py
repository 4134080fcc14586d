"""Write meshes and plans in other tools' formats."""

from typing import Literal

from fairmesh.formats.exporters.emane import render_emane
from fairmesh.formats.exporters.meshes import render_csv, render_geojson, render_graphml, render_netjson
from fairmesh.formats.exporters.ns3 import render_ns3
from fairmesh.formats.exporters.view import Export, Files

__all__ = ["Export", "Format", "render"]

Format = Literal["emane", "ns3", "netjson", "geojson", "graphml", "csv"]
_RENDERERS = {
    "emane": render_emane,
    "ns3": render_ns3,
    "netjson": render_netjson,
    "geojson": render_geojson,
    "graphml": render_graphml,
    "csv": render_csv,
}


def render(export: Export, format_name: Format) -> Files:
    """Return the text of each file, without writing it."""
    return _RENDERERS[format_name](export)
