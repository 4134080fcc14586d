"""Import a mesh: recognise each file, read it, assemble the parts, and check the scenario."""

import gc
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

from fairmesh.formats.files.cells import DecimalMark
from fairmesh.formats.files.document import Document
from fairmesh.formats.files.limits import MAX_SCENARIO_BYTES
from fairmesh.formats.files.remarks import Part, Remark
from fairmesh.formats.files.source import OnNotice, Source
from fairmesh.formats.importing.account import ImportAccount, ImportCounters
from fairmesh.formats.importing.assembly import assemble, found_in_scenario, is_trace
from fairmesh.formats.importing.cables import Cable, tell_cut_off
from fairmesh.formats.importing.choices import MIN_DELIVERY, Cables, Choices
from fairmesh.formats.importing.gateways import Islands, with_enough_gateways
from fairmesh.formats.importing.recognition import read_content
from fairmesh.formats.importing.samples import Air
from fairmesh.formats.importing.settling import settle_xy
from fairmesh.formats.readers import FoundMesh, Hints
from fairmesh.formats.scenario import AUTO, build_scenario, tell_unused
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import InputError


class MeshOptions(TypedDict, total=False):
    """The options match the flags of the same names. `gateways` may hold "auto"."""

    gateways: str | Iterable[str]
    keep: str | Iterable[str]
    cables: Cables
    min_delivery: float


class FileOptions(MeshOptions, total=False):
    """With `links_unknown`, the mesh needs neither links nor positions."""

    format: str | None
    encoding: str | None
    columns: str | None
    link_columns: str | None
    decimal: DecimalMark | None
    sheet: str | None
    links_unknown: bool
    air_speed: float | Literal["auto"] | None
    signals: bool
    rates: str | None
    noise_dbm: float | None


@dataclass(frozen=True)
class _File:
    source: Source
    title: str
    content: Document | FoundMesh


@dataclass(frozen=True)
class Imported:
    scenario: Scenario
    formats: dict[str, str]
    remarks: list[Remark]
    air: Air | None = None

    def account(self) -> ImportAccount:
        scenario, islands = self.scenario, Islands(self.scenario)
        return ImportAccount(
            self.formats,
            self._counters("nodes", len(scenario.nodes)),
            self._counters("links", len(scenario.links or ()) + len(scenario.hears)),
            len(scenario.hears),
            [len(island) for island in islands.members],
            [len(island) for island in islands.without_gateway()],
            self.remarks,
        )

    def tell(self, on_notice: OnNotice | None) -> Scenario:
        """Report each remark, by default as a warning, and return the scenario."""
        for remark in self.remarks:
            (on_notice or warnings.warn)(f"{remark.file}: {remark}")
        return self.scenario

    def _counters(self, part: Part, kept: int) -> ImportCounters:
        merged, skipped = (
            sum(remark.count for remark in self.remarks if (remark.of, remark.action) == (part, action))
            for action in ("merged", "skipped")
        )
        return ImportCounters(kept + merged + skipped, kept, merged, skipped)


def read_scenario(
    path: str | Path, *more_paths: str | Path, on_notice: OnNotice | None = None, **options: Unpack[FileOptions]
) -> Scenario:
    """Read the files of one mesh, in any format, or raise an InputError that names the place and the cause.

    Whatever was skipped, merged or assumed goes to `on_notice`, or else becomes a warning.
    """
    return import_files([path, *more_paths], **options).tell(on_notice)


def import_files(
    paths: Sequence[str | Path], run_s: float | None = None, /, **options: Unpack[FileOptions]
) -> Imported:
    """`run_s` is the length of an emulation that the mesh is for. A trace is then played by default, as `air`."""
    choices = _choices(options, FileOptions.__optional_keys__)
    if (air_speed := options.get("air_speed")) is not None or run_s is not None:
        speed = "auto" if air_speed is None else air_speed
        choices = replace(choices, air_speed=speed, run_s=run_s)
    signals = bool(options.get("signals"))
    choices = replace(choices, signals=signals, rates=options.get("rates"), noise_dbm=options.get("noise_dbm"))
    hints = Hints(
        options.get("columns"), options.get("link_columns"), options.get("decimal"), options.get("sheet"), signals
    )
    files = []
    with _gc_paused():
        for path in dict.fromkeys(map(Path, paths)):
            source = Source.read(path, MAX_SCENARIO_BYTES, options.get("encoding"))
            files.append(_File(source, *read_content(source, options.get("format"), hints)))
        if [f for f in files if isinstance(f.content, FoundMesh) and settle_xy(f.source, f.content, hints.columns)]:
            hints = replace(hints, columns=None)
        has_no_table = all(isinstance(f.content, Document) or f.source.is_structured for f in files)
        if has_no_table and hints != Hints(signals=signals):
            flags = "--columns, --link-columns, --decimal and --sheet"
            raise files[0].source.error(f"is read as {files[0].title}, and {flags} are for CSV and XLSX")
        if air_speed is not None and not any(isinstance(f.content, FoundMesh) and is_trace(f.content) for f in files):
            raise files[0].source.error(f"is read as {files[0].title}, and --air-speed is for a trace, such as k7")
        return _imported(files, choices)


def import_graph(graph: Any, **options: Unpack[MeshOptions]) -> Imported:
    from fairmesh.formats.readers.graphs.graphml import read_networkx  # Late, as every command loads this module.

    choices = _choices(options, MeshOptions.__optional_keys__)
    source = Source(Path("graph"), b"")
    settle_xy(source, mesh := read_networkx(graph, source), None)
    return _imported([_File(source, "networkx graph", mesh)], choices)


def _imported(files: list[_File], choices: Choices) -> Imported:
    gateways: Sequence[str] = choices.gateways
    air = None
    cables: Sequence[Cable] = ()
    if len(files) == 1 and isinstance(document := files[0].content, Document) and not choices.signals:
        if choices.links_unknown:
            document.data.setdefault("links", [])
    else:
        found = [
            (f.source, found_in_scenario(f.content) if isinstance(f.content, Document) else f.content) for f in files
        ]
        document, gateways, air, cables = assemble(found, choices)
    scenario = build_scenario(document, gateways)
    tell_cut_off(scenario, cables, AUTO in gateways, document.source)
    scenario = with_enough_gateways(scenario, gateways, document.source)
    tell_unused(scenario, document.source)
    remarks = [remark for file in files for remark in file.source.remarks.values()]
    return Imported(scenario, {str(file.source.path): file.title for file in files}, remarks, air)


def _choices(options: MeshOptions, known: frozenset[str]) -> Choices:
    if unknown := options.keys() - known:
        raise InputError(f"there is no option {min(unknown)!r}; choose from {', '.join(sorted(known))}")
    keep = (state.strip().lower() for states in _words(options.get("keep", ())) for state in states.split(","))
    return Choices(
        _words(options.get("gateways", ())),
        tuple(keep),
        options.get("cables", "wire"),
        options.get("min_delivery", MIN_DELIVERY),
        bool(options.get("links_unknown")),
    )


def _words(words: str | Iterable[str]) -> tuple[str, ...]:
    many = isinstance(words, Iterable) and not isinstance(words, str)
    return tuple(dict.fromkeys(map(str, words))) if many else (str(words),)


@contextmanager
def _gc_paused() -> Iterator[None]:
    """Reading makes no garbage cycles, and searching a growing heap for them takes more than linear time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
