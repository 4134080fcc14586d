"""Puts the notable trace records into words."""

from collections.abc import Sequence

from fairmesh.results.trace import Record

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


def name_nodes(nodes: Sequence[str]) -> str:
    return (", ".join(nodes) or "no node") if len(nodes) <= _MAX_NAMES else f"{len(nodes)} nodes"


def narrate(record: Record) -> str | None:
    match record:
        case {"event": "primary_user.arrive", "t": at_s, "channel": channel, "nodes": nodes} if at_s > 0:
            in_use = "which is in use" if record["cells"] else "which is not in use"
            return f"a primary user arrives on channel {channel}, {in_use}, near {name_nodes(nodes)}"
        case {"event": "primary_user.exposure", "channel": channel, "radios": 0}:
            return f"no radio near it was on channel {channel} at that moment"
        case {"event": "primary_user.exposure", "channel": channel, "radios": radios, "exposure_s": exposure_s}:
            who = "1 radio" if radios == 1 else f"{radios} radios"
            return f"{who} left channel {channel} within {exposure_s * 1000:.0f} ms"
        case {"event": "primary_user.leave", "channel": channel}:
            return f"a primary user leaves channel {channel}"
        case {"event": "plan.active", "unreachable": unreachable}:
            text = "plan {epoch} in force ({allocator}): minimum {min_mbps:z.2f} Mb/s, total {total_mbps:z.2f} Mb/s"
            return text.format_map(record) + (f"; unreachable: {name_nodes(unreachable)}" if unreachable else "")
        case {"event": "scenario.event", "do": verb}:
            policy = " with ".join(record[key] for key in ("allocator", "mode_finder") if key in record)
            return _SCENARIO_EVENTS[verb].format(policy=policy, node=record.get("node"))
        case {"event": "policy.changed", "allocator": allocator, "mode_finder": mode_finder}:
            return f"the policy is now {allocator} with {mode_finder}"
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
    return None
