"""KML and KMZ: a placemark's point is a node, and its line is a link."""

import dataclasses
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from fairmesh.formats.files.limits import MAX_SCENARIO_BYTES, MIB
from fairmesh.formats.files.source import Source
from fairmesh.formats.files.xml_tree import where
from fairmesh.formats.readers import FoundMesh, Hints, Reader
from fairmesh.formats.readers.graphs.collector import Collector
from fairmesh.formats.readers.graphs.entry import Entry
from fairmesh.formats.readers.graphs.features import Map
from fairmesh.formats.readers.graphs.values import as_number, shown
from fairmesh.formats.readers.words import medium_named, state_named, words_of

_MAX_ARCHIVE_MEMBERS = 10_000
_MAX_FOLDER_WORDS = 3
_FOLDER_STATES = {"planned", "potential", "proposed", "future", "offline", "inactive"}
"""These are fewer than the status words, since a folder "Building A" says nothing of a state."""
_OTHER_SHAPES = ("Polygon", "Model", "Track", "LinearRing")
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, OverflowError)

_Folders = tuple[str, ...]
"""The names of a placemark's folders that are short enough to be categories, innermost first."""


class KmlReader(Reader):
    """KML or KMZ placemarks."""

    title = "KML"

    def recognises(self, source: Source) -> bool:
        if source.content.startswith(b"PK\x03\x04"):
            return bool(re.search(rb"(?i)\.kml", source.content)) and b"xl/workbook" not in source.content
        return source.xml is not None and source.xml.tag in ("kml", "Document", "Folder", "Placemark")

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        root = (_unpacked(source) if source.content.startswith(b"PK\x03\x04") else source).xml
        if root is None:
            raise source.error("is no KML: that is XML that begins with <kml>")
        collector = Collector(source, name=root.findtext("Document/name"))
        collector.expect("nodes", sum(1 for _ in root.iter("Point")))
        collector.expect("links", sum(1 for _ in root.iter("LineString")))
        found = Map(collector)
        for placemark, folders in _placemarks(root, ()):
            _read_placemark(placemark, folders, collector, found)
        for link in root.iter("NetworkLink"):
            collector.notes.skip("NetworkLinks, which are not fetched", where(link))
        if not collector.nodes and root.find(".//NetworkLink") is not None and root.find(".//Placemark") is None:
            raise source.error("only points to another file, which is not fetched; export the map's own data as KML")
        return found.finish()


def _unpacked(source: Source) -> Source:
    if source.content.count(b"PK\x01\x02") > _MAX_ARCHIVE_MEMBERS:
        raise source.error(f"holds more than the limit of {_MAX_ARCHIVE_MEMBERS:,} files")
    try:
        with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
            members = [member for member in archive.infolist() if member.filename.lower().endswith(".kml")]
            members.sort(key=lambda member: (member.filename != "doc.kml", "/" in member.filename))
            # The other methods unpack with no bound on memory.
            if not members or members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile
            with archive.open(members[0]) as stream:
                content = stream.read(MAX_SCENARIO_BYTES + 1)
    except _ZIP_ERRORS:
        raise source.error("is a zip archive with no KML file that can be read; unpack it first") from None
    if len(content) > MAX_SCENARIO_BYTES:
        raise source.error(f"unpacks to more than the limit of {MAX_SCENARIO_BYTES // MIB} MiB")
    if members[1:]:
        source.skipped("further KML files in the archive", [shown(member.filename) for member in members[1:]])
    return dataclasses.replace(source, content=content)


def _placemarks(element: Element, folders: _Folders) -> Iterator[tuple[Element, _Folders]]:
    if element.tag == "Placemark":
        yield element, folders
        return
    if element.tag == "Folder" and len(words := words_of(element.findtext("name"))) <= _MAX_FOLDER_WORDS:
        folders = (" ".join(words), *folders)
    for child in element:
        yield from _placemarks(child, folders)


def _read_placemark(placemark: Element, folders: _Folders, collector: Collector, found: Map) -> None:
    place = where(placemark)
    properties = {data.get("name"): data.findtext("value") for data in placemark.iter("Data")}
    properties |= {data.get("name"): data.text for data in placemark.iter("SimpleData")}
    if (name := placemark.findtext("name")) and name.strip():
        properties["name"] = name
    points, lines = list(placemark.iter("Point")), list(placemark.iter("LineString"))
    shapes = [part.tag for part in placemark.iter() if part.tag in _OTHER_SHAPES]
    if shapes:
        collector.notes.skip("shapes that are neither points nor lines", f"{shown(shapes[0])} at {place}")
    if points or not (lines or shapes):
        collector.expect("nodes", 0 if points else 1)
        entry = collector.node_entry(place, properties)
        if "label" not in entry.values:
            entry.values.setdefault("id", placemark.get("id"))
        _read_folders(entry, folders, is_link=False)
        found.add_points(entry, [_point(point) for point in points] or [[]], placemark.get("id"))
    if lines:
        entry = collector.link_entry(place, properties)
        _read_folders(entry, folders, is_link=True)
        found.add_lines(entry, [_tuples(line) for line in lines])


def _read_folders(entry: Entry, folders: _Folders, *, is_link: bool) -> None:
    """Maps have no field for a state or a kind of link, so people sort placemarks into folders."""
    for folder in folders:
        implied = {
            "status": state_named(" ".join(_FOLDER_STATES.intersection(folder.split()))),
            "medium": medium_named(folder) if is_link else None,
            "gateway": "gateway" if not is_link and folder in ("gateway", "gateways") else None,
        }
        for meaning, word in implied.items():
            if word and meaning not in entry.values:
                entry.values[meaning] = word
                entry.notes.assume(f"{word}, by the folder's name", f"{shown(folder)} at {entry.where}")


def _point(point: Element) -> list[object]:
    tuples = _tuples(point)
    # One tuple with spaces for commas is a common slip.
    parts = [part for each in tuples for part in each] if all(len(each) == 1 for each in tuples) else tuples[0]
    # On the ground, an altitude of 0 means that there is none.
    on_ground = (point.findtext("altitudeMode") or "clamp").strip().startswith("clamp")
    return parts[:2] if on_ground and parts[2:] and not as_number(parts[2]) else parts


def _tuples(geometry: Element) -> list[list[object]]:
    """Google Earth allows spaces around the commas, so files have them."""
    text = ",".join(part.strip() for part in (geometry.findtext("coordinates") or "").split(","))
    return [[*each.split(",")] for each in text.split()]
