"""Recognise a file by its content, and choose the figure to draw from it."""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

from fairmesh.figures.bandwidth import MERIT_TITLES, draw_bandwidths
from fairmesh.figures.frame import draw_frame
from fairmesh.figures.history import RunHistory, history_of_results, history_of_trace, is_trace
from fairmesh.figures.links import LINK_FIGURES, link_drawings
from fairmesh.figures.plan import draw_mesh
from fairmesh.figures.run import draw_routers, draw_spectrum, draw_timeline
from fairmesh.figures.sheet import Drawing
from fairmesh.figures.sweep import draw_distribution, draw_metrics
from fairmesh.formats.files.document import Document, parse_document
from fairmesh.formats.files.limits import MAX_PLAN_BYTES, MAX_PLAN_VALUES
from fairmesh.formats.files.source import OnNotice, Source
from fairmesh.formats.plan import plan_and_scenario
from fairmesh.studies.read_tables import SweepTable, read_sweep_table
from fairmesh.verify.plans import plan_faults
from fairmesh_agent.common.errors import InputError, suggest

_SWEEP_FILES = {"metrics": "runs.csv", "distribution": "nodes.csv"}
_AFTER_WARM_UP = ["throughput_total_mbps", "throughput_min_mbps", "mean_delay_s", "loss"]
_UNKNOWN = (
    "is no plan, run or sweep's table (with the columns scenario and policy);"
    " for a scenario, make a plan first with `fairmesh plan --json`"
)


def choose_drawing(
    path: Path, figure: str | None, metrics: Sequence[str], against: str | None, on_notice: OnNotice
) -> Drawing:
    """Read and check all that the figure needs. The default `figure` is the first that the file allows."""
    if path.is_dir():
        name = _SWEEP_FILES[_chosen(path, "figure", figure, _SWEEP_FILES)]
        if not (path / name).exists():
            raise InputError(f"{path}: has no {name}, so it is not the folder of a finished sweep")
        path = path / name
    if is_trace(path):
        drawings = _of_run(history_of_trace(path, on_notice))
    else:
        source = Source.read(path, MAX_PLAN_BYTES)
        if not source.text.lstrip().startswith("{"):
            drawing = _of_sweep(source, figure, metrics, against, on_notice)
            source.tell_notices(on_notice)
            return drawing
        drawings = _of_document(parse_document(source, "JSON", MAX_PLAN_VALUES), on_notice)
    if metrics or against:
        raise InputError(f"{path}: is no sweep, and {'--metric' if metrics else '--against'} is for sweeps")
    if figure in LINK_FIGURES and figure not in drawings:
        raise InputError(f"{path}: has no figure {figure!r}, which needs a plan with cells for a scenario with `radio`")
    return drawings[_chosen(path, "figure", figure, drawings)]


def _of_document(document: Document, on_notice: OnNotice) -> dict[str, Drawing]:
    if document.data.get("format") == "fairmesh-results" or "delivered_mbps" in document.data:
        return _of_run(history_of_results(document))
    if not {"ideal", "frame"} & document.data.keys():
        raise document.source.error(_UNKNOWN)
    plan, scenario = plan_and_scenario(document, on_notice)
    columns = {"Ideal": plan.ideal.bandwidth_mbps, "In the frame": plan.frame.bandwidth_mbps}
    drawings: dict[str, Drawing] = {"bandwidth": partial(draw_bandwidths, columns)}
    if scenario is None:
        on_notice(f"{document.source.path} does not carry its scenario, so only its bandwidths can be drawn")
        return drawings
    if faults := plan_faults(scenario, plan, scenario.free_channels()):
        raise document.source.error(f"is no valid plan for its scenario: {faults[0]}")
    drawings |= link_drawings(scenario, plan)
    return {"mesh": partial(draw_mesh, scenario, plan), "frame": partial(draw_frame, scenario, plan)} | drawings


def _of_run(run: RunHistory) -> dict[str, Drawing]:
    drawings: dict[str, Drawing] = {"timeline": partial(draw_timeline, run)}
    if run.last_mbps:
        bandwidth: dict[str, Drawing] = {"bandwidth": partial(draw_bandwidths, run.last_mbps)}
        drawings = drawings | bandwidth if run.is_sampled else bandwidth | drawings
    if run.is_sampled:
        drawings["routers"] = partial(draw_routers, run)
    if run.channels:
        drawings["spectrum"] = partial(draw_spectrum, run)
    return drawings


def _of_sweep(
    source: Source, figure: str | None, metrics: Sequence[str], against: str | None, on_notice: OnNotice
) -> Drawing:
    if (table := read_sweep_table(source)) is None:
        raise source.error(_UNKNOWN)
    _chosen(source.path, "figure", figure, ["distribution" if table.by_router else "metrics"])
    for metric in metrics:
        _chosen(source.path, "metric", metric, table.metrics)
    metrics = metrics or _usual_metrics(table)
    rows = max(map(table.count, table.metrics))
    for metric in metrics:
        if lacking := rows - table.count(metric):
            on_notice(f"{source.path}: {metric} is drawn without the {lacking} of {rows} rows that have none")
    if not table.by_router:
        return partial(draw_metrics, table, metrics, against and _chosen(source.path, "column", against, table.factors))
    if against or len(metrics) > 1:
        raise source.error("a distribution takes one --metric, and no --against")
    return partial(draw_distribution, table, metrics[0])


def _usual_metrics(table: SweepTable) -> list[str]:
    """Prefer the run less its warm-up, unless an earlier release made some of the runs, which lack it."""
    kinds = [[f"{kind}_{merit}" for merit in ("mbps", *MERIT_TITLES)] for kind in ("mean", "delivered", "planned")]
    if table.count("loss") >= max(map(table.count, kinds[0])):
        kinds.insert(0, ["throughput_mbps"] if table.by_router else _AFTER_WARM_UP)
    known = table.metrics
    return next(filter(None, ([name for name in kind if name in known] for kind in kinds)), known[:1])


def _chosen(path: Path, noun: str, wanted: str | None, offered: Collection[str]) -> str:
    if wanted is not None and wanted not in offered:
        raise InputError(f"{path}: has no {noun} {wanted!r}; {suggest(wanted, offered)}")
    return wanted or next(iter(offered))
