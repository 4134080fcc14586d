"""An XML file as a tree, within limits. No entity is expanded and nothing outside the file is opened."""

import re
from collections.abc import Callable
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from fairmesh.formats.files.limits import MAX_NESTING
from fairmesh.formats.files.remarks import ParseError, Part

MAX_XML_ELEMENTS = 600_000
MAX_XML_ATTRIBUTES = 2_000_000
_MAX_TAG_ATTRIBUTES = 50_000

_START = re.compile(r"\s*+(?=<(?:\?|!--|!DOCTYPE|[A-Za-z_][\w.:-]*+(?:\s*+/?>\s*+(?:<|\Z)|\s++[\w.:-]++\s*+=)))")
_CROWDED_TAG = re.compile(rf"<(?:[^<=]*+=){{{_MAX_TAG_ATTRIBUTES}}}")
_ENTRY_TAGS = {"graphml": ("node", "edge"), "cnml": ("node", "link"), "kml": ("Point", "LineString")}


class Tag(Element):
    """An element, named without its namespace prefix, that knows its line."""

    __slots__ = ("line",)
    line: int


def where(element: Element) -> str:
    return f"line {element.line}" if isinstance(element, Tag) else f"<{element.tag}>"


def parse_xml(text: str, check_count: Callable[[Part, int], None]) -> Element | None:
    """Return the root element, or None for text that does not begin as XML."""
    if not (prefix := _START.match(text)):
        return None
    if text.count("<") - text.count("</") > MAX_XML_ELEMENTS:
        raise ParseError(f"holds more than the limit of {MAX_XML_ELEMENTS:,} XML elements")
    if text.count("=") > MAX_XML_ATTRIBUTES:
        raise ParseError(f"holds more than the limit of {MAX_XML_ATTRIBUTES:,} XML attributes")
    if _CROWDED_TAG.search(text):
        raise ParseError(f"has an element with more than the limit of {_MAX_TAG_ATTRIBUTES:,} attributes")
    # XML allows nothing before its declaration, but editors and templates leave empty lines there.
    text, lines_before = text[prefix.end() :], prefix[0].count("\n")
    # Namespaces are not resolved: map files often use a prefix that they never declare.
    parser = expat.ParserCreate("UTF-8")
    builder = TreeBuilder(element_factory=Tag)
    open_tags: list[str] = []

    def refuse(cause: str) -> NoReturn:
        raise ParseError(cause, line=parser.CurrentLineNumber + lines_before)

    def start(name: str, attributes: dict[str, str]) -> None:
        open_tags.append(name.rpartition(":")[2] if ":" in name else name)
        if len(open_tags) == 1 and open_tags[0] in _ENTRY_TAGS:
            # Counting in the text refuses too large a mesh much sooner than building its tree would.
            nodes, links = (text.count(f"<{tag} ") + text.count(f"<{tag}>") for tag in _ENTRY_TAGS[open_tags[0]])
            check_count("nodes", nodes)
            check_count("links", links)
        elif len(open_tags) > MAX_NESTING:
            refuse(f"is nested deeper than the limit of {MAX_NESTING} levels")
        element = builder.start(open_tags[-1], attributes)
        element.line = parser.CurrentLineNumber + lines_before  # type: ignore[attr-defined]

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: builder.end(open_tags.pop())
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = lambda *_: refuse("declares an XML entity, and those are not expanded; write it out")
    parser.SkippedEntityHandler = lambda *_: refuse("uses an XML entity, and those are not expanded; write it out")
    parser.AttlistDeclHandler = lambda *_: refuse("declares XML attributes in its DOCTYPE; remove that")
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        if cause in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN):
            cause = "it ends early, and may be cut short"
        raise ParseError(
            f"is not valid XML: {cause} (column {error.offset + 1})", error.lineno + lines_before
        ) from None
    return builder.close()
