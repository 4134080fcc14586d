"""An explanation in words."""

from collections.abc import Iterator, Sequence

from fairmesh.planning.explain.levels import Cause, PlanExplanation
from fairmesh_agent.common.text import listed

_MAX_CAUSES = 8
_MAX_LEVELS = 25


def explanation_lines(explanation: PlanExplanation) -> Iterator[str]:
    """Yield the explanation line by line. Long lists are cut short, and node ids are not escaped."""
    levels, of_total = explanation.levels, explanation.subject == "total"
    yield "What limits the ideal total" if of_total else "What holds each level of the ideal (bandwidth over weight)"
    for number, level in enumerate(levels[:_MAX_LEVELS], 1):
        yield ""
        yield f"{'Total' if of_total else f'Level {number}'}: {level.mbps:.3f} Mb/s"
        for routers, causes in level.groups:
            yield f"  {'Served' if of_total else 'Stuck'}: {listed(routers)}"
            yield from (f"    - {words}" for words in weightiest_causes(causes))
            if len(causes) > _MAX_CAUSES:
                yield f"    - and {len(causes) - _MAX_CAUSES} more, which --json lists"
    if len(levels) > _MAX_LEVELS:
        yield from ("", f"And {len(levels) - _MAX_LEVELS} more, which --json lists")
    if explanation.unexplained:
        yield from ("", f"Not explained, since {explanation.why_unexplained}: {listed(explanation.unexplained)}")
    elif not levels:
        yield "No router that reaches a gateway wants anything"


def weightiest_causes(causes: Sequence[Cause]) -> list[str]:
    return [_words(cause) for cause in sorted(causes, key=lambda cause: -(cause.gain_mbps or 0))[:_MAX_CAUSES]]


def _words(cause: Cause) -> str:
    nodes, links = listed(cause.nodes), listed([f"{a} to {b}" for a, b in cause.links])
    match cause.kind:
        case "radios":
            radios = "its one radio" if cause.limit == 1 else f"its {cause.limit} radios"
            return f"{nodes} keeps {radios} busy{_gain(cause, 'radio')}"
        case "channels":
            taken = cause.taken_channels
            lost = f"; primary users take {len(taken)} ({listed(taken)}) from some or all of them" if taken else ""
            full = ("channel {} is" if cause.limit == 1 else "channels {} are").format(listed(cause.channels))
            return f"{full} full around {nodes}{lost}{_gain(cause, 'channel')}"
        case "uplink":
            return f"the {cause.limit:g} Mb/s uplink of {nodes} is full{_gain(cause, 'Mb/s')}"
        case "demand":
            return f"the demand of {nodes} is met" if nodes else "demand is met in full"
        case "interference":
            return f"these links interfere or share radios, and no schedule gives them more time: {links}"
        case "modes":
            return f"the plan's modes give these links no more time, though other modes might: {links}"
        case "allocator":
            return "the allocator's own choice: it does not aim to raise these routers further"
        case "schedule" if links:
            return f"the scheduler's own choice: it gives these links no more turns: {links}"
        case "schedule":
            return "the scheduler's own choice: it gives these routers no more routes, or no more on them"
        case "unproven":
            return "the plan is not proven optimal, and a longer search could give more"
        case "time_limit":
            return "planning ran out of time: even the plan's own modes could give more"


def _gain(cause: Cause, unit: str) -> str:
    return "" if cause.gain_mbps is None else f"; one more {unit} gains up to {cause.gain_mbps:.3f} Mb/s"
