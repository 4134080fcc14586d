"""Choose a file's reader by its content, and run it."""

import re
import sys
from contextlib import redirect_stdout, suppress

from fairmesh.formats.files.document import Document, json_document, parse_document
from fairmesh.formats.files.limits import MAX_SCENARIO_VALUES
from fairmesh.formats.files.parsing import JSON_WRAPPING
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import NOT_JSON, LimitError, Source
from fairmesh.formats.importing.intent import is_meant_as_scenario
from fairmesh.formats.importing.unread import unread_kind
from fairmesh.formats.readers import READERS, FoundMesh, Hints, Reader
from fairmesh.formats.readers.axes import guess_unit_of_nodes
from fairmesh.formats.readers.k7 import K7Reader
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import InputError, plugin_place

SCENARIO = "scenario"

_TOML_START = re.compile(r"(?:\s*+#.*+)*+\s*+(\[\[?[\w. ]++\]|(?!sep=)[\w.]++ *+=)")
_OWN_KEYS = {*Scenario.model_fields, "frame"} - {"name", "version"}


def read_content(source: Source, format_name: str | None, hints: Hints) -> tuple[str, Document | FoundMesh]:
    """Return the format's title, and either a scenario's document or what a reader found."""
    name = format_name.lower() if format_name else _recognise(source)
    if name == SCENARIO:
        document = _scenario_document(source)
        if guess_unit_of_nodes(document.data.get("nodes")).unit == "degrees":
            source.notice("x and y look like degrees, and a scenario's are metres; import a table with lat and lon")
        return "Fairmesh scenario", document
    reader_class = READERS.load(name)
    try:
        with redirect_stdout(sys.stderr):
            reader = reader_class()
            title, mesh = reader.title, reader.read(source, hints)
        source.check_count("nodes", len(mesh.nodes))
        source.check_count("links", len(mesh.links or ()))
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise source.error(f"the reader {name!r} failed on it: {error!r}{plugin_place(error)}; see --format") from error
    source.skipped("values of a key that an object has again", (quoted(key) for _, key in source.repeated_keys))
    return title, mesh


def _recognise(source: Source) -> str:
    with suppress(InputError):
        # A trace begins as JSON does, and a long one would be refused for its number of values.
        if K7Reader().recognises(source):
            return "k7"
    try:
        if _is_plainly_a_scenario(source.json):
            return SCENARIO
    except LimitError:
        raise
    except InputError:
        pass
    readers = _working_readers(source)
    if name := _first_to_recognise(source, {n: reader for n, reader in readers.items() if not reader.last_resort}):
        return name
    # Only now does a fault in the text count: an outside reader may know a file that merely begins like JSON.
    source.text  # noqa: B018
    data, last = source.json, {name: reader for name, reader in readers.items() if reader.last_resort}
    has_own_keys = isinstance(data, dict) and (not data or bool(_OWN_KEYS & data.keys()))
    if is_meant_as_scenario(data):
        return SCENARIO
    if unread := unread_kind(source):
        raise source.error(f"is in no format that Fairmesh reads: it is {unread}")
    if data is None and source.xml is None and _syntax_of_scenario(source):
        return SCENARIO
    if source.xml is None and (name := _first_to_recognise(source, last)):
        return name
    if has_own_keys:
        return SCENARIO
    kind = "JSON, but " if source.json is not None else "XML or HTML, but " if source.xml is not None else ""
    broken = "".join(f"; {remark.kind}" for remark in source.remarks.values() if remark.kind.startswith("reader "))
    wanted = "" if data is None else "; it has no list of nodes with an id or a position, nor of links with two ends"
    raise source.error(f"is {kind}in no format that Fairmesh reads: {', '.join([SCENARIO, *readers])}{wanted}{broken}")


def _is_plainly_a_scenario(data: object) -> bool:
    """If this holds, no reader is loaded, so none can claim the file."""
    if not (isinstance(data, dict) and "nodes" in data and data.keys() <= {"$schema", *Scenario.model_fields}):
        return False
    links = data.get("links")
    first = links[0] if isinstance(links, list) and links else None
    names_ends = isinstance(first, dict) and {"a", "b"} <= first.keys()
    return (bool(data.keys() & _OWN_KEYS - {"nodes", "links"}) or names_ends) and is_meant_as_scenario(data)


def _working_readers(source: Source) -> dict[str, Reader]:
    """Built-in readers come first, so that a plugin that claims too much cannot take their files."""
    readers = {}
    installed = READERS.installed()
    for name in sorted(installed.names):
        try:
            with redirect_stdout(sys.stderr):
                readers[name] = READERS.load(name, installed)()
        except InputError as error:
            source.notice(str(error))
        except (Exception, SystemExit) as error:
            source.notice(f"reader {name!r} does not start: {error!r}{plugin_place(error)}")
    return dict(sorted(readers.items(), key=lambda item: not type(item[1]).__module__.startswith("fairmesh.")))


def _first_to_recognise(source: Source, readers: dict[str, Reader]) -> str | None:
    names = []
    for name, reader in readers.items():
        try:
            with suppress(InputError), redirect_stdout(sys.stderr):
                if reader.recognises(source):
                    names.append(name)
        except (Exception, SystemExit) as error:
            source.notice(f"reader {name!r} failed to tell whether it knows the file: {error!r}{plugin_place(error)}")
    if len(names) > 1:
        source.notice(f"was read as {names[0]}, and may also be {' or '.join(names[1:])}; see --format")
    return names[0] if names else None


def _syntax_of_scenario(source: Source) -> str | None:
    """Guess the syntax of text that does not begin as JSON. The suffix counts, so a broken scenario is named as one."""
    suffix = source.plain_path.suffix.lower()
    if suffix in (".csv", ".tsv"):
        return None
    if JSON_WRAPPING.match(source.text) or (suffix == ".json" and source.text.lstrip()[:1] in "{[/"):
        return "JSON"
    return "TOML" if suffix == ".toml" or _TOML_START.match(source.text) else None


def _scenario_document(source: Source) -> Document:
    if source.json is not None:
        # What is passed over in other tools' files is an error in a scenario.
        is_loose = ("skipped", NOT_JSON) in source.remarks
        return parse_document(source, "JSON", MAX_SCENARIO_VALUES) if is_loose else json_document(source, source.json)
    return parse_document(source, "JSON" if _syntax_of_scenario(source) == "JSON" else "TOML", MAX_SCENARIO_VALUES)
