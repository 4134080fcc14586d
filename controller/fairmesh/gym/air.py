"""An emulated mesh that is played one frame at a time, with no controller and no control network."""

import math
from collections import deque
from functools import partial

from fairmesh.control.rollout.node_plans import node_plans
from fairmesh.emulation.fluid.sources import default_sources
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.fluid.turns import FluidLinks
from fairmesh.emulation.medium import ErringSensor, Medium, MediumSensor, TransmitWindow
from fairmesh.model.addresses import addresses
from fairmesh.model.plan import Cell, Plan
from fairmesh.model.scenario import Event, FreeChannels, Node
from fairmesh.results.trace import Trace
from fairmesh.run.request import RunRequest
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.protocol.messages import Hop
from fairmesh_agent.runtime.equipment import Spectrum

PLAYED_EVENTS = ("node_down", "node_up", "link", "move")


class SteppedMesh:
    """Each node senses as its agent would, with the same hold-off, and stays off a channel that it finds taken."""

    def __init__(self, request: RunRequest) -> None:
        self.scenario = scenario = request.scenario
        self.now_s = 0.0
        self._now_us = 0
        self._seed, self._settings = request.seed, request.agents
        frame_s = request.policy.slots * request.policy.slot_us / 1e6
        up, down = default_sources(scenario, self._seed), default_sources(scenario, self._seed, "down")
        self.traffic = FluidTraffic(scenario, up, frame_s, down)
        self.medium = Medium(scenario, Trace(), seed=self._seed, air=request.air)
        numbers = {node: int(address) for node, address in addresses(scenario).items()}
        self.links = FluidLinks(self.traffic, self.medium.deliveries, numbers)
        self.medium.carry, self.medium.unanswered = self.links.carry, self.links.unanswered
        self._frame_s = frame_s
        self._nodes = {node.id: node for node in scenario.nodes}
        self._events = deque(sorted((e for e in scenario.events if e.do in PLAYED_EVENTS), key=lambda e: e.at_s))
        self._tables: dict[str, dict[str, tuple[Hop, ...]]] = {node: {} for node in self._nodes}
        self._spectra: dict[str, Spectrum] = {}
        """Of the nodes that are up."""
        self._moved: set[str] = set()
        """These stay silent until the next plan, since this one is for their old place."""
        self.changes: list[tuple[float, str, frozenset[int] | None]] = []
        """When a node's usable channels changed, and to what. None is a node that went down. The reader clears it."""
        for node in scenario.nodes:
            self._switch_on(node)
        self._catch_up()

    @property
    def free(self) -> FreeChannels:
        """What the nodes would report now."""
        return {node: spectrum.usable for node, spectrum in self._spectra.items()}

    def play(self, plan: Plan, frames: int) -> None:
        frame = plan.frame
        self._moved.clear()
        if frame.duration_s != self._frame_s:
            self._frame_s = frame.duration_s
            self.traffic.resize_queues(frame.duration_s)
        for node, part in node_plans(plan, 1, self.medium.interference).items():
            table: dict[str, tuple[Hop, ...]] = {}
            for hop in part.forwarding:
                table[hop.origin] = (*table.get(hop.origin, ()), hop)
            self._tables[node] = table
        self.traffic.run_sources(self.now_s)
        # No window outlasts its reading, so a long slot is cut as an agent cuts it.
        windows = math.ceil(frame.slot_us / (AgentSettings.max_sensing_age_s * 1e6))
        for slot in frame.slots * frames:
            start_us = self._now_us
            opens_us, closes_us = start_us + frame.guard_us / 2, start_us + frame.slot_us - frame.guard_us / 2
            for number in range(1, windows + 1):
                until_us = start_us + frame.slot_us * number // windows
                self._tune(slot, max(opens_us, self._now_us) / 1e6, min(closes_us, until_us) / 1e6)
                self._now_us, self.now_s = until_us, until_us / 1e6
                self.medium.settle(self.now_s)
                self._catch_up()
        self.traffic.run_uplinks(self.now_s)
        self.traffic.run_sources(self.now_s)

    def _tune(self, slot: tuple[Cell, ...], start_s: float, until_s: float) -> None:
        for cell in slot:
            for node, radio, peer in ((cell.a, cell.radio_a, cell.b), (cell.b, cell.radio_b, cell.a)):
                spectrum = self._spectra.get(node)
                if spectrum and cell.channel in spectrum.usable and node not in self._moved:
                    window = TransmitWindow(node, radio, cell.channel, peer, start_s, until_s, node, mbps=cell.mbps)
                    self.medium.tune(window, self.now_s)

    def _catch_up(self) -> None:
        while self._events and self._events[0].at_s <= self.now_s:
            self._carry_out(self._events.popleft())
        for node, spectrum in self._spectra.items():
            if spectrum.sense(self.now_s):
                self.changes.append((self.now_s, node, spectrum.usable))

    def _switch_on(self, node: Node) -> None:
        truth, errors = self.medium.spectrum[node.id], node.sensing
        sensor = MediumSensor(truth, lambda: self.now_s)
        if errors.miss or errors.false_alarm:
            sensor = ErringSensor(truth, lambda: self.now_s, errors, self._seed, node.id)
        spectrum = self._spectra[node.id] = Spectrum(sensor, self._settings.get(node.id, AgentSettings()))
        spectrum.watch(truth.allowed)
        spectrum.sense(self.now_s)
        self.changes.append((self.now_s, node.id, spectrum.usable))
        self._tables[node.id] = {}
        self.traffic.connect(node.id, partial(self._tables.__getitem__, node.id), self.now_s)

    def _carry_out(self, event: Event) -> None:
        match event.do, event.node:
            case "node_up", str(node) if node not in self._spectra:
                self._switch_on(self._nodes[node])
            case "node_down", str(node) if node in self._spectra:
                del self._spectra[node]
                self.changes.append((self.now_s, node, None))
                self.traffic.disconnect(node)
            case "move", str(node):
                self.scenario = self.scenario.moved(event)
                self.medium.rearrange(self.scenario, self.now_s, event)
                self._moved.add(node)
            case "link", _ if event.a and event.b:
                if event.delivery is not None:
                    self.medium.deliveries.change(event.a, event.b, event.channel, event.delivery)
                if event.dbm is not None:
                    self.medium.change_signal(event.a, event.b, event.channel, event.dbm, self.now_s)
