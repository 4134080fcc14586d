"""The routes under /api/v1, and the live state that they return. Route docstrings appear in the OpenAPI description."""

import asyncio
import math
import time
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, HTTPException, Request, Response
from fastapi.security import HTTPBearer
from pydantic import BaseModel

from fairmesh.control.operators.status_text import condition_of, warnings_of
from fairmesh.formats.measured import measured_scenario_file
from fairmesh.model.bounds import MAX_WHOLE_NUMBER
from fairmesh.model.policy import Policy
from fairmesh.web import measured, schemas
from fairmesh.web.link_schemas import Links
from fairmesh.web.mirror import ControllerPipe, Mirror
from fairmesh.web.views import figures_of

_LISTING_MAX_AGE_S = 30.0
_SCENARIO_MAX_AGE_S = 2.0
_Changes = Annotated[
    schemas.PolicyChanges,
    Body(
        description="The keys of `fairmesh policy set`: allocator, mode_finder, any other field of a policy, or a "
        "plugin's setting. What is left out stays as it is.",
        examples=[{"allocator": "mmba", "slots": 50}],
    ),
]


def _json(document: BaseModel | str) -> Response:
    text = document if isinstance(document, str) else document.model_dump_json()
    return Response(text, media_type="application/json")


def reading_routes(mirror: Mirror, pipe: ControllerPipe) -> APIRouter:
    async def refresh() -> None:
        await mirror.refresh()

    router = APIRouter(tags=["Reading"], dependencies=[Depends(refresh)])
    drawing, explaining, listing, saving = (asyncio.Lock() for _ in range(4))
    saved_s, saved = -math.inf, ""
    listed_s, listed = -math.inf, schemas.Policies(allocators=[], mode_finders=[])

    @router.get("/state", response_model=schemas.State)
    async def get_state() -> Response:
        """The live state. Poll it, and fetch the other documents when their revisions change."""
        return _json(_state_of(mirror))

    @router.get("/mesh", response_model=schemas.Mesh)
    async def get_mesh() -> Response:
        """The channels, nodes and links."""
        async with drawing:
            return _json(await asyncio.to_thread(getattr, mirror.mesh, "document"))

    @router.get("/plan", response_model=schemas.Plan)
    async def get_plan() -> Response:
        """The plan in force, with its loads, routes and frame. 404 until there is one."""
        if not (plan := mirror.plan):
            raise HTTPException(404, "no plan is in force yet")
        async with drawing:
            return _json(await asyncio.to_thread(getattr, plan, "document"))

    @router.get("/links", response_model=Links)
    async def get_links() -> Response:
        """Planned beside measured, for each link."""
        await measured.prepare_links(mirror)
        return _json(measured.links_of(mirror))

    @router.get("/measured-scenario", response_model=dict[str, Any])
    async def get_measured_scenario() -> Response:
        """The scenario with the measured deliveries, as `fairmesh status --save-scenario` writes it."""
        nonlocal saved_s, saved
        async with saving:  # each costs the controller a pass over the whole mesh
            if time.monotonic() > saved_s + _SCENARIO_MAX_AGE_S:
                document = (await pipe.operate("measured_scenario", {}))["scenario"]
                saved = await asyncio.to_thread(measured_scenario_file, document)
                saved_s = time.monotonic()
        return _json(saved)

    @router.get("/spectrum", response_model=schemas.Spectrum)
    async def get_spectrum() -> Response:
        """Each node's taken channels over time."""
        return _json(_spectrum_of(mirror))

    @router.get("/explanation")
    async def get_explanation(node: str) -> schemas.Explanation:
        """Why the plan gives a router no more. The first answer for a plan may take 10 s."""
        found = next((known for known in mirror.status["nodes"] if known["id"] == node), None)
        if found is None:
            raise HTTPException(404, f"there is no node {node[:200]!r}")
        async with explaining:
            plan = mirror.plan
            if found["gateway"]:
                reasons = ["it is a gateway, and has no bandwidth of its own"]
            elif not found["up"]:
                reasons = [f"it is down: {found['silent']}"]
            elif not plan:
                reasons = ["no plan is in force yet"]
            else:
                silent = [f"it is silent: {found['silent']}"] if found["silent"] else []
                reasons = silent + await asyncio.to_thread(plan.reasons, node)
        return schemas.Explanation(plan_revision=plan.revision if plan else None, node=node, reasons=reasons)

    @router.get("/policies")
    async def list_policies() -> schemas.Policies:
        """The allocators and mode finders that a policy can name. The list may be 30 s old."""
        nonlocal listed_s, listed
        async with listing:  # each listing costs the controller a process
            if time.monotonic() > listed_s + _LISTING_MAX_AGE_S:
                plugins = (await pipe.operate("list_plugins", {}))["plugins"]
                allocators, finders = ([p for p in plugins if p["kind"] == k] for k in ("allocator", "mode finder"))
                listed_s, listed = time.monotonic(), schemas.Policies(allocators=allocators, mode_finders=finders)
        return listed

    return router


def policy_routes(mirror: Mirror, pipe: ControllerPipe) -> APIRouter:
    router = _changing_router("Policy")

    async def change(command: str, arguments: dict[str, Any]) -> Response:
        await pipe.operate(command, arguments)
        await mirror.refresh(after_change=True)
        return _json(_state_of(mirror))

    @router.post("/policy/preview")
    async def preview_policy(changes: _Changes) -> schemas.Preview:
        """What each router gets now, and would get under the changed policy. Nothing is changed."""
        preview = await pipe.operate("preview_policy", _sendable(changes))
        figures = {when: figures_of([node[f"{when}_mbps"] for node in preview["nodes"]]) for when in ("now", "then")}
        return schemas.Preview.model_validate(preview | figures)

    @router.post("/policy", response_model=schemas.State)
    async def set_policy(changes: _Changes) -> Response:
        """Change the policy, and answer once its plan is in force. If it yields no valid plan, the old one stays.

        409 if its trial is cancelled, by an operator or by a newer change.
        """
        return await change("set_policy", _sendable(changes))

    @router.post("/policy/rollback", response_model=schemas.State)
    async def roll_back_policy() -> Response:
        """Go back to the policy before this one. A second rollback undoes the first."""
        return await change("rollback_policy", {})

    @router.post("/policy/cancel")
    async def cancel_policy() -> schemas.Cancellation:
        """End the trial of a policy, whoever asked for it. The policy in force stays."""
        result = await pipe.operate("cancel_policy", {})
        await mirror.refresh(after_change=True)
        return schemas.Cancellation.model_validate(result)

    return router


def scenario_routes(mirror: Mirror, pipe: ControllerPipe) -> APIRouter:
    router = _changing_router("Scenario")

    @router.post("/reload")
    async def reload_scenario(request: Request, options: schemas.ReloadOptions | None = None) -> schemas.Reload:
        """Take in the edited scenario, as `fairmesh reload` does. A bad file gives 422, and changes nothing."""
        if request.query_params:  # or a dry run that is asked for there would be carried out
            raise HTTPException(422, 'reload takes no query; send {"dry_run": true} as the body')
        await mirror.refresh()
        if mirror.emulation:
            raise HTTPException(404, "only a testbed can reload; an emulation changes by its scenario's events")
        result = await pipe.operate("reload", dict(options or schemas.ReloadOptions()))
        await mirror.refresh(after_change=True)
        return schemas.Reload.model_validate(result | {"state": _state_of(mirror)})

    return router


def emulation_routes(mirror: Mirror, pipe: ControllerPipe) -> APIRouter:
    router = _changing_router("Emulation")

    async def change(command: str, **arguments: Any) -> Any:
        await mirror.refresh()
        if not mirror.emulation:
            raise HTTPException(404, "only an emulation can do this")
        result = await pipe.ask(command, arguments)
        await mirror.refresh(after_change=True)
        return result

    @router.post("/primary-users", status_code=201)
    async def place_primary_user(user: schemas.NewPrimaryUser) -> schemas.PrimaryUser:
        """Switch on a primary user, until it is removed."""
        return _primary_user_of(mirror, await change("place_user", **dict(user)))

    @router.delete("/primary-users/{id}", status_code=204)
    async def remove_primary_user(id: str) -> None:
        """Remove a primary user that was placed through this API."""
        if not await change("remove_user", name=id):
            raise HTTPException(404, f"no primary user {id[:200]!r} was placed")

    @router.post("/nodes/fail", status_code=204)
    async def fail_node(choice: schemas.NodeChoice) -> None:
        """Cut a node's power. The controller is not told."""
        await change("switch_node", node=choice.node, on=False)

    @router.post("/nodes/restore", status_code=204)
    async def restore_node(choice: schemas.NodeChoice) -> None:
        """Start a node again."""
        await change("switch_node", node=choice.node, on=True)

    return router


def _changing_router(tag: str) -> APIRouter:
    # This only describes the token. The guard has checked it.
    token = HTTPBearer(scheme_name="token", auto_error=False, description="Beyond loopback, reading needs it too.")
    return APIRouter(tags=[tag], dependencies=[Depends(token)])


def _sendable(changes: schemas.PolicyChanges) -> schemas.PolicyChanges:
    """No message can carry a huge number to the controller, so the policy refuses it here, and names its bounds."""
    for key, given in changes.items():
        values = given.values() if isinstance(given, dict) else [given]
        if any(isinstance(value, int) and abs(value) > MAX_WHOLE_NUMBER for value in values):
            Policy().changed({key: given})
    return changes


def _state_of(mirror: Mirror) -> schemas.State:
    status, emulation = mirror.status, mirror.emulation
    planned = mirror.plan.bandwidth_mbps if mirror.plan else {}
    delivered, flows = measured.delivered_mbps(mirror), status["measured"]["routers"]
    switched_off = set(emulation["switched_off"] if emulation else ())
    plan = {"unreachable": set(status["plan"]["unreachable"])} if status["plan"] else None
    nodes = [
        schemas.NodeState(
            **{key: node[key] for key in ("id", "up", "free_channels", "taken_channels", "epoch", "measured")},
            **{key: flows.get(node["id"], {}).get(key) for key in ("offered_mbps", "dropped_mbps", "queued_mbit")},
            trouble=None if (condition := condition_of(node, plan)) == "up" else condition,
            switched_off=node["id"] in switched_off,
            planned_mbps=None if node["gateway"] else planned.get(node["id"], 0.0),
            delivered_mbps=delivered.get(node["id"]),
            # Only a node that holds a lease has an epoch, if only 0.
            lease_left_s=None if node["epoch"] is None else round(max(0, status["lease_s"] - node["heard_ago_s"]), 3),
            clock_uncertainty_s=node["clock_uncertainty_s"],
        )
        for node in status["nodes"]
    ]
    users = [_primary_user_of(mirror, user) for user in emulation["primary_users"]] if emulation else []
    now_s = mirror.now_s()
    return schemas.State(
        **{key: status[key] for key in ("policy", "earlier_policy", "planning", "lease_s")},
        **{key: status[key] for key in ("trial", "replan_owed_s", "reload_error", "troubles", "alarms")},
        now_s=now_s,
        age_s=max(0.0, now_s - mirror.status_s),
        controller_up=mirror.controller_up,
        mesh_revision=mirror.mesh.revision,
        spectrum_revision=mirror.revision(mirror.spectrum.count),
        links_revision=measured.links_revision(mirror),
        plan=mirror.plan.summary if mirror.plan else None,
        warnings=list(warnings_of(status | {"trial": None})),  # a trial is no fault, and has a field of its own
        delivered=figures_of(delivered.values()) if delivered else None,
        compared=measured.comparison_of(planned, delivered),
        nodes=nodes,
        events=list(mirror.events.latest),
        emulation=schemas.Emulation.model_validate(emulation | {"primary_users": users}) if emulation else None,
    )


def _spectrum_of(mirror: Mirror) -> schemas.Spectrum:
    nodes = {
        node: [
            schemas.SpectrumChange(at_s=round(at_s, 3), taken_channels=None if free is None else sorted(allowed - free))
            for at_s, free in mirror.spectrum.free.get(node, ())
        ]
        for node, allowed in mirror.mesh.allowed.items()
    }
    return schemas.Spectrum(revision=mirror.revision(mirror.spectrum.count), nodes=nodes)


def _primary_user_of(mirror: Mirror, user: dict[str, Any]) -> schemas.PrimaryUser:
    if user["anchor"] is not None:
        x, y = mirror.mesh.layout.points[user["anchor"]]
        user = user | {"x": x, "y": y}
    elif user["range_m"] is None:
        channel = next(channel for channel in mirror.mesh.scenario.channels if channel.id == user["channel"])
        user = user | {"range_m": channel.interference_range_m}
    return schemas.PrimaryUser.model_validate(user)
