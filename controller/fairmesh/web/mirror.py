"""What the server knows of the mesh. However many clients ask, the controller is asked seldom, and once at a time."""

import asyncio
import math
import secrets
import time
from typing import Any

from fairmesh.model.scenario import Node, Scenario
from fairmesh.web.history import EventLog, SpectrumLog
from fairmesh.web.mesh_view import MeshView
from fairmesh.web.plan_view import PlanView
from fairmesh.web.uplink import NoAnswerError, Uplink

_LEAST_GAP_S = 0.2
_MOST_LOAD = 0.02
"""The share of the controller's time that glances may take."""
_LONGEST_GAP_S = 2.0
_IDLE_GAP_S = 1.0
_PATIENCE_S = 3.0


class Mirror:
    """The attributes are there once `refresh` has returned."""

    mesh: MeshView
    status: dict[str, Any]
    """As `fairmesh status --json` gives it. While the controller is down, the last."""
    status_s: float
    emulation: dict[str, Any] | None

    def __init__(self, uplink: Uplink) -> None:
        self.plan: PlanView | None = None
        self.controller_up = False
        self.events, self.spectrum = EventLog(), SpectrumLog()
        self._uplink = uplink
        self._run = secrets.token_hex(4)
        self._changes = 0
        self._clock_offset_s = 0.0
        self._fresh_until_s = -math.inf
        self._one_at_a_time = asyncio.Lock()

    def now_s(self) -> float:
        return time.monotonic() + self._clock_offset_s

    def revision(self, count: int) -> str:
        """One that no earlier server has given out, so that a page notices a restart."""
        return f"{self._run}-{count}"

    async def refresh(self, after_change: bool = False) -> None:
        try:
            await asyncio.wait_for(self._refresh(after_change), _PATIENCE_S)
        except TimeoutError:
            raise NoAnswerError(f"the controller has not answered for {_PATIENCE_S:g} s") from None
        if not hasattr(self, "status"):
            raise NoAnswerError("the emulation has stopped its controller")

    async def follow_events(self) -> None:
        """Keeps the history whole while nobody is looking."""
        while True:
            async with self._one_at_a_time:
                self._take(await self._uplink.ask("glance", whole=False))
            await asyncio.sleep(_IDLE_GAP_S)

    async def _refresh(self, forced: bool) -> None:
        await self._one_at_a_time.acquire()
        if forced or time.monotonic() >= self._fresh_until_s:
            # An answer carries changes that are never told again, so it is taken in even if the client has given up.
            await asyncio.shield(self._glance_and_release())
        else:
            self._one_at_a_time.release()

    async def _glance_and_release(self) -> None:
        try:
            glance = await self._uplink.ask("glance", whole=True)
            self._take(glance)
            gap_s = min(max(_LEAST_GAP_S, glance["cost_s"] / _MOST_LOAD), _LONGEST_GAP_S)
            self._fresh_until_s = time.monotonic() + gap_s
        finally:
            self._one_at_a_time.release()

    def _take(self, glance: dict[str, Any]) -> None:
        self._clock_offset_s = glance["now_s"] - glance["read_s"]
        self._changes += 1
        if "scenario" in glance:
            self._listed = Scenario.model_validate_json(glance["scenario"])
            self.mesh = MeshView(self.revision(self._changes), self._joined_by(glance["guests"]))
        self.events.add(glance["records"])
        self.spectrum.add(glance["records"])
        if "status" not in glance:
            return
        self.emulation, self.controller_up = glance["emulation"], glance["status"] is not None
        if not self.controller_up:
            return
        self.status, self.status_s = glance["status"], glance["now_s"]
        self.spectrum.reconcile(self.status["nodes"], self.status_s)
        if not self.status["plan"]:
            self.plan = None
        elif plan := glance.get("plan"):
            mesh = self._joined_by(plan["guests"])
            self.plan = PlanView(
                self.revision(self._changes), mesh, self.status["plan"], plan["stored"], plan["policy"]
            )

    def _joined_by(self, guests: list[str]) -> Scenario:
        return self._listed.with_nodes(tuple(map(Node.model_validate_json, guests)))
