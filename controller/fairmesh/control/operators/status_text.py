"""A status in words, the same in the terminal and on the dashboard."""

from collections.abc import Iterator
from typing import Any

_NOTABLE_S = 1.0
_UNMEASURED_LINK: dict[str, Any] = {"channels": ()} | dict.fromkeys(
    ("delivered_mbps", "delivery", "sent", "received", "repeated", "late", "signal_dbm", "rate_mbps")
)


def condition_of(node: dict[str, Any], plan: dict[str, Any] | None) -> str:
    if node["duplicated"]:
        return "two agents have this id; the second is refused"
    if node["silent"]:
        return f"{'silent' if node['up'] else 'down'}: {node['silent']}"
    if faulty := [str(number) for number, radio in enumerate(node["radios"] or ()) if radio["fault"]]:
        return f"up, radio {', '.join(faulty)} out of service"
    if plan and node["id"] in plan["unreachable"]:
        return "up, reaches no gateway"
    return f"up, waiting for {node['withheld_cells']} cells" if node["withheld_cells"] > 0 else "up"


def links_worst_first(status: dict[str, Any]) -> list[dict[str, Any]]:
    """The measured links, each with the name of its `alarm` or None. Alarms come first, then the lowest delivery."""
    alarms = {frozenset(alarm["nodes"]): alarm["name"] for alarm in status["alarms"]}
    counting = {node["id"] for node in status["nodes"] if node["measured"]}
    links = []
    for link in status["measured"]["links"]:
        ends = frozenset((link["a"], link["b"]))
        # What is left from before an end stopped counting would look like news.
        links.append(link | {"alarm": alarms.get(ends)} | ({} if ends <= counting else _UNMEASURED_LINK))

    def rank(link: dict[str, Any]) -> tuple[bool, float, float]:
        # Deliveries are rounded, so that noise does not shuffle the rows.
        return not link["alarm"], 1 if link["delivery"] is None else round(link["delivery"], 1), -link["planned_mbps"]

    return sorted(links, key=rank)


def warnings_of(status: dict[str, Any]) -> Iterator[str]:
    if status["wait_s"]:
        yield f"No new cell is granted for {status['wait_s']:.1f} s, while an earlier controller's leases may run"
    if status["store_error"]:
        yield f"Nothing is being stored: {status['store_error']}"
    if status["planning_error"]:
        yield f"The last re-plan failed: {status['planning_error']}"
    # A controller of release 0.1.0 has none of the fields below.
    if (owed_s := status.get("replan_owed_s") or 0) >= _NOTABLE_S:
        yield f"A re-plan has been owed for {owed_s:.0f} s"
    if trial := status.get("trial"):
        # A controller loads no plugin, so it cannot tell a scheduler, which has no mode finder.
        name, finder = trial["policy"]["allocator"], trial["policy"]["mode_finder"]
        name += "" if finder == status["policy"]["mode_finder"] else f" with {finder}"
        yield f"{name} has been on trial for {trial['running_s']:.0f} s; `fairmesh policy cancel` ends that"
    if status.get("reload_error"):
        yield f"The last reload was refused, and changed nothing: {status['reload_error']}"
    yield from (text[:1].upper() + text[1:] for text in status.get("troubles", {}).values())
