"""The controller's state as plain data, for `fairmesh status`."""

from typing import Any

from fairmesh.control.actions import PlanActive
from fairmesh.control.membership.roster import Roster, describe_radios
from fairmesh.control.replanner import Replanner
from fairmesh.control.rollout.ledger import Account
from fairmesh.model.scenario import Node

STATUS_VERSION = 1


def describe_plan(active: PlanActive) -> dict[str, Any]:
    plan, frame = active.plan, active.plan.frame
    return {
        "epoch": active.epoch,
        "allocator": plan.allocator,
        "mode_finder": plan.mode_finder,
        "status": plan.status,
        "bound_mbps": plan.bound_mbps,
        "solve_s": plan.solve_s,
        "slots": len(frame.slots),
        "slot_us": frame.slot_us,
        "guard_us": frame.guard_us,
        "quiet_share": len(frame.quiet) / len(frame.slots),
        "bandwidth_mbps": frame.bandwidth_mbps,
        "ideal_mbps": plan.ideal.bandwidth_mbps,
        "unreachable": list(plan.unreachable),
        "notes": list(plan.notes),
    }


def describe_planning(replanner: Replanner, now_s: float) -> dict[str, Any]:
    trial, owed_since_s = replanner.trial, replanner.owed_since_s
    return {
        "mode_finder": replanner.mode_finder,
        "planning": bool(replanner.open_jobs),
        "planning_error": replanner.last_error,
        "trial": trial and {"policy": trial.policy.model_dump(), "running_s": now_s - trial.started_s},
        "replan_owed_s": now_s - owed_since_s if owed_since_s <= now_s else None,
    }


def describe_node(node: Node, address: str, roster: Roster, account: Account, now_s: float) -> dict[str, Any]:
    member = roster.members.get(node.id)
    report = member.report if member and node.id in roster.live else None
    if report:
        silent = report.silent
    elif member:
        silent = member.gone
    else:
        silent = "no agent has reported"
    free = roster.free.get(node.id)
    return {
        "id": node.id,
        "gateway": node.gateway,
        "address": address,
        "up": free is not None,
        "silent": silent,
        "duplicated": roster.is_duplicated(node.id, now_s),
        "free_channels": sorted(free or ()),
        "taken_channels": [] if free is None else sorted(roster.allowed[node.id] - free),
        "radios": describe_radios(report) if report else None,
        "listed_radios": node.radios,
        "hush": report.hush._asdict() if report and report.hush else None,
        "overruns": report.overruns if report else None,
        "epoch": report.epoch if report else None,
        "cells": account.sent.cell_count,
        "withheld_cells": account.wanted.cell_count - account.sent.cell_count,
        "clock_uncertainty_s": report.uncertainty_s if report else None,
        "heard_ago_s": now_s - member.heard_s if member else None,
    }
