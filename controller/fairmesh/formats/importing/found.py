"""The readers' results, as `fairmesh` imports them."""

from fairmesh.formats.readers import FoundLink, FoundMesh, FoundNode

__all__ = ["FoundLink", "FoundMesh", "FoundNode"]
