"""A run in words: a line for each notable trace record, and the notes that qualify its figures."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from fairmesh.model.plan import method_name
from fairmesh.results.display import counted, decimals_for, figure
from fairmesh.results.result import MANY_PLANS, PacketReport, Period
from fairmesh.results.trace import Record
from fairmesh_agent.common.text import listed

ALARM_EVENTS = ("alarm.raised", "alarm.cleared")
_MAX_NAMES = 6
_SCENARIO_EVENTS = {
    "policy": "policy swap asked for: {policy}",
    "node_down": "{node} is switched off",
    "node_up": "{node} is switched on",
    "partition": "{node} is cut off from the controller",
    "heal": "{node} can reach the controller again",
    "move": "{node} is moved, and the controller restarts with its new position",
    "controller_down": "the controller stops",
    "controller_up": "the controller starts",
}
_AIR_CHANGES = {"delivery": "delivers {:.0%} of the frames", "dbm": "carries a signal of {:g} dBm"}
_NOTABLE_FRACTION = 0.02


def name_nodes(nodes: Sequence[str]) -> str:
    return (", ".join(nodes) or "no node") if len(nodes) <= _MAX_NAMES else f"{len(nodes)} nodes"


def is_cancellation(record: Record) -> bool:
    """A trial that was called off is recorded like one that failed."""
    return str(record.get("reason")).startswith("the change of policy was cancelled")


def flood_of(record: Record) -> str | None:
    """The name of the record's kind, if a restless air can bring thousands of them."""
    if record["event"] in ALARM_EVENTS:
        return "alarms"
    return "changes of the air" if record["event"] == "scenario.event" and record["do"] == "link" else None


def narrate(record: Record) -> str | None:
    match record:
        case {"event": "primary_user.arrive", "t": at_s, "channel": channel, "nodes": nodes} if at_s > 0:
            in_use = "which is in use" if record["cells"] else "which is not in use"
            return f"a primary user arrives on channel {channel}, {in_use}, near {name_nodes(nodes)}"
        case {"event": "primary_user.exposure", "channel": channel, "radios": 0}:
            return f"no radio near it was on channel {channel} at that moment"
        case {"event": "primary_user.exposure", "channel": channel, "radios": radios, "exposure_s": exposure_s}:
            return f"{counted(radios, 'radio')} left channel {channel} within {exposure_s * 1000:.0f} ms"
        case {"event": "primary_user.leave", "channel": channel}:
            return f"a primary user leaves channel {channel}"
        case {"event": "plan.active", "unreachable": unreachable}:
            least, total = (figure(record[key], decimals_for([record[key]], 2)) for key in ("min_mbps", "total_mbps"))
            text = f"plan {record['epoch']} in force ({record['allocator']}): minimum {least} Mb/s, total {total} Mb/s"
            return text + (f"; unreachable: {name_nodes(unreachable)}" if unreachable else "")
        case {"event": "scenario.event", "do": "link", "a": a, "b": b}:
            where = "" if record.get("channel") is None else f" on channel {record['channel']}"
            changes = (text.format(record[key]) for key, text in _AIR_CHANGES.items() if record.get(key) is not None)
            return f"the emulated air now {' and '.join(changes)} between {a} and {b}{where}"
        case {"event": "alarm.raised", "alarm": alarm, "text": text}:
            return f"alarm {alarm}: {text}"
        case {"event": "alarm.cleared", "alarm": alarm, "nodes": nodes}:
            return f"alarm {alarm} is over for {' - '.join(nodes)}"
        case {"event": "planning.adapted", "reason": reason}:
            return f"planning again, since {reason}"
        case {"event": "scenario.event", "do": verb}:
            policy = " with ".join(record[key] for key in ("allocator", "mode_finder") if key in record)
            return _SCENARIO_EVENTS[verb].format(policy=policy, node=record.get("node"))
        case {"event": "policy.changed", "allocator": allocator, "mode_finder": mode_finder}:
            return f"the policy is now {method_name(allocator, mode_finder)}"
        case {"reason": str(reason)} if is_cancellation(record):
            return reason
        case {"event": "policy.refused", "reason": reason}:
            return f"a change of policy was refused: {reason}"
        case {"event": "planning.failed", "reason": reason}:
            return f"planning failed, and the plan in force stays: {reason}"
        case {"event": "node.lost", "node": node, "reason": reason}:
            return f"the controller has lost {node}: {reason}"
        case {"event": "run.behind", "late_fraction": fraction}:
            return f"this machine is not keeping up: late for {fraction:.0%} of the time; try a lower --rate-scale"
        case {"event": "message.refused", "reason": reason}:
            return f"the controller refused a message: {reason}"
        case {"event": "helper.failed", "helper": helper, "reason": reason}:
            return f"the {helper} {reason}; it restarts by itself"
        case {"event": "controller.error", "doing": doing, "reason": reason}:
            return f"the controller failed in {doing}, and carries on: {reason}"
        case {"event": "store.empty", "reason": reason}:
            return f"the {reason}"
        case {"event": "scenario.reloaded", "count": 0}:
            return "the scenario was reloaded, and has not changed"
        case {"event": "scenario.reloaded", "count": count, "changes": changes}:
            named = [*changes[:_MAX_NAMES], *([f"and {count - _MAX_NAMES} more"] if count > _MAX_NAMES else [])]
            return f"the scenario was reloaded with {counted(count, 'change')}: {'; '.join(named)}"
        case {"event": "reload.failed", "reason": reason}:
            return f"a reload was refused, and changed nothing: {reason}"
    return None


def narrate_alarms(records: Sequence[Record]) -> str | None:
    """One line for several records of one alarm, all raised or all cleared. None for any other records."""
    if len(records) < 2 or (first := records[0])["event"] not in ALARM_EVENTS:
        return None
    names = listed((" - ".join(record["nodes"]) for record in records), _MAX_NAMES)
    return f"alarm {first['alarm']} is {'raised' if first['event'] == 'alarm.raised' else 'over'} for {names}"


def notes_on(
    periods: Sequence[Period], incidents: Iterable[str], silences: Counter[str | None], near_time_limit: bool
) -> Iterator[str]:
    yield from _window_notes(periods)
    if plans := [period.plan for period in periods if period.plan]:
        yield from plans[-1].notes
    at_limit = any(plan.status == "time_limit" for plan in plans)
    if at_limit or near_time_limit:
        how = "ran into" if at_limit else "came near"
        yield f"planning {how} its time limit, so the same seed may give other plans; raise --time-limit"
    yield from incidents
    for silence, count in silences.most_common():
        if silence and is_notable(count / silences.total()):
            yield f"agents were silent for {count / silences.total():.0%} of their time: {silence}"


def is_notable(fraction: float) -> bool:
    return fraction > _NOTABLE_FRACTION


def lateness_note(late_fraction: float, packets: PacketReport | None, duration_s: float) -> str | None:
    """Return None if the machine kept up with the real clock."""
    signs = []
    if is_notable(late_fraction):
        signs.append(f"agents lost {late_fraction:.0%} of their time by being woken late")
    if packets and is_notable(packets.behind_s / duration_s):
        signs.append(f"frames were over a slot late for {packets.behind_s / duration_s:.0%} of the run")
    if packets and packets.unread_packets:
        unread = packets.unread_packets / (packets.unread_packets + packets.read_packets)
        if is_notable(unread):
            signs.append(f"{unread:.0%} of the packets were never read")
    if not signs:
        return None
    advice = "try a lower --rate-scale" if packets else "--clock virtual does not depend on the machine"
    return f"this machine did not keep up with the real clock: {', and '.join(signs)}, which lowers delivery; {advice}"


def packet_notes(packets: PacketReport, sent_mbit: float) -> Iterator[str]:
    if packets.rate_scale != 1:
        yield f"every rate, planned and measured, is {packets.rate_scale:g} times the scenario's"
    if packets.unread_packets:
        yield f"{packets.unread_packets:,} packets came faster than the emulator read them, and are in no figure"
    if not sent_mbit:
        yield "no program sent anything over the mesh; with --netns, traffic comes from `fairmesh exec NODE -- COMMAND`"


def _window_notes(periods: Sequence[Period]) -> Iterator[str]:
    measured = [(period, period.window) for period in periods if period.window]
    is_restless = len(periods) >= MANY_PLANS and not any(window.filled for _, window in measured)
    advice = "plans change too often for that, so see the samples of --results" if is_restless else "run for longer"
    if not periods:
        yield "no plan took effect before the run ended"
    elif not measured:
        yield f"no plan lasted a whole frame, so delivery is the mean of the whole run; {advice}"
    else:
        period, window = measured[-1]
        if period is not periods[-1]:
            yield f"plans after plan {period.epoch} lasted less than a frame, so the figures are plan {period.epoch}'s"
        if not window.filled:
            yield f"plan {period.epoch} was in force too briefly to be sure that queues had filled; {advice}"
        if window.disturbed:
            yield f"a fault or a primary user struck while plan {period.epoch} was in force, and the figures include it"
