"""What changes from moment to moment, as the API shows it."""

from typing import Any

from fairmesh.control.operators.status_text import condition_of, warnings_of
from fairmesh.web import schemas
from fairmesh.web.mirror import Mirror
from fairmesh.web.plan_view import figures_of


def state_of(mirror: Mirror) -> schemas.State:
    status, truth = mirror.status, mirror.emulation
    planned = mirror.plan.bandwidth_mbps if mirror.plan else {}
    delivered = truth["delivered_mbps"] if truth else None
    switched_off = set(truth["switched_off"] if truth else ())
    plan = {"unreachable": set(status["plan"]["unreachable"])} if status["plan"] else None
    nodes = [
        schemas.NodeState(
            **{key: node[key] for key in ("id", "up", "free_channels", "taken_channels", "epoch")},
            trouble=None if (condition := condition_of(node, plan)) == "up" else condition,
            switched_off=node["id"] in switched_off,
            planned_mbps=None if node["gateway"] else planned.get(node["id"], 0.0),
            delivered_mbps=delivered.get(node["id"]) if delivered else None,
            # Only a node that holds a lease has an epoch, if only 0.
            lease_left_s=None if node["epoch"] is None else round(max(0, status["lease_s"] - node["heard_ago_s"]), 3),
            clock_uncertainty_s=node["clock_uncertainty_s"],
        )
        for node in status["nodes"]
    ]
    now_s = mirror.now_s()
    return schemas.State(
        **{key: status[key] for key in ("policy", "earlier_policy", "planning", "lease_s")},
        now_s=now_s,
        age_s=max(0.0, now_s - mirror.status_s),
        controller_up=mirror.controller_up,
        mesh_revision=mirror.mesh.revision,
        spectrum_revision=mirror.revision(mirror.spectrum.count),
        plan=mirror.plan.summary if mirror.plan else None,
        warnings=list(warnings_of(status)),
        delivered=None if delivered is None else figures_of(delivered.values()),
        nodes=nodes,
        events=list(mirror.events.latest),
        emulation=_emulation_of(mirror, truth) if truth else None,
    )


def spectrum_of(mirror: Mirror) -> schemas.Spectrum:
    nodes = {
        node: [
            schemas.SpectrumChange(at_s=round(at_s, 3), taken_channels=None if free is None else sorted(allowed - free))
            for at_s, free in mirror.spectrum.free.get(node, ())
        ]
        for node, allowed in mirror.mesh.allowed.items()
    }
    return schemas.Spectrum(revision=mirror.revision(mirror.spectrum.count), nodes=nodes)


def primary_user_of(mirror: Mirror, user: dict[str, Any]) -> schemas.PrimaryUser:
    if user["anchor"] is not None:
        x, y = mirror.mesh.layout.points[user["anchor"]]
        user = user | {"x": x, "y": y}
    elif user["range_m"] is None:
        channel = next(channel for channel in mirror.mesh.scenario.channels if channel.id == user["channel"])
        user = user | {"range_m": channel.interference_range_m}
    return schemas.PrimaryUser.model_validate(user)


def _emulation_of(mirror: Mirror, truth: dict[str, Any]) -> schemas.Emulation:
    users = [primary_user_of(mirror, user) for user in truth["primary_users"]]
    return schemas.Emulation.model_validate(truth | {"primary_users": users})
