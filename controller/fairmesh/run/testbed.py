"""Builds the mesh of every emulation and storm: its traffic, medium, primary users, agents and controller."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from fairmesh.control.core import ControllerCore
from fairmesh.control.settings import ControllerSettings
from fairmesh.control.storage.store import Store
from fairmesh.emulation.clocks import NodeClock
from fairmesh.emulation.fluid.batches import FrameCarrier
from fairmesh.emulation.fluid.counting import FluidCounters
from fairmesh.emulation.fluid.sources import TrafficSource, default_sources
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.fluid.turns import FluidLinks
from fairmesh.emulation.medium import ErringSensor, Medium, MediumRadios, MediumSensor
from fairmesh.emulation.netns.counts import PacketCounts
from fairmesh.emulation.netns.mesh import PacketMesh
from fairmesh.emulation.netns.options import NetnsOptions
from fairmesh.emulation.primary_users import PrimaryUserReporter
from fairmesh.emulation.random_streams import Seed, random_stream
from fairmesh.emulation.reception import Reception
from fairmesh.emulation.repeating import RepeatingMedium
from fairmesh.model.addresses import addresses
from fairmesh.model.plan import Plan
from fairmesh.model.policy import OBJECTS, LocalPlugins, Policy
from fairmesh.model.scenario import Event, NetworkFaults, Scenario
from fairmesh.results.trace import Trace
from fairmesh.run.backend import Backend
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.hardware.sensors import Sensor
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.routine import RoutineCore

_MOST_QUEUED_PACKETS = 100_000
"""The most that an agent allows. Its default spares a small board's memory, and would cut a larger `queue_mbit`."""


@dataclass(frozen=True)
class NodeOverrides:
    """Changes to single nodes, by id. Radios and sensors are wrapped anew each time that the node starts."""

    radios: Mapping[str, Callable[[RadioDriver], RadioDriver]] = field(default_factory=dict)
    sensors: Mapping[str, Callable[[Sensor], Sensor]] = field(default_factory=dict)
    sources: Mapping[str, TrafficSource] = field(default_factory=dict)
    agents: Mapping[str, AgentSettings] = field(default_factory=dict)


def declared_settings(
    network: NetworkFaults, policy: Policy, lease_s: float = ControllerSettings.lease_s
) -> tuple[ControllerSettings, AgentSettings]:
    """Choose settings that are safe on this network. The lease grows to fit long delays and slots."""
    lease_s = max(lease_s, 10.01 * network.delay_s, 3.01 * policy.slot_us / 1e6)
    drift_ppm = max(
        AgentSettings.max_drift_ppm, network.clock_drift_ppm / (1 - min(network.clock_drift_ppm / 1e6, 0.5))
    )
    try:
        return ControllerSettings(lease_s, network.delay_s), AgentSettings(max_drift_ppm=drift_ppm)
    except InputError as error:
        raise InputError(f"network.delay_s, network.clock_drift_ppm or the slot is too large: {error}") from None


class Testbed:
    """An emulated mesh on a back end. Starting what already runs, or stopping what does not, changes nothing."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        seed: Seed,
        backend: Backend,
        overrides: NodeOverrides | None = None,
        netns: NetnsOptions | None = None,
        settings: tuple[ControllerSettings, AgentSettings] | None = None,
        air: Scenario | None = None,
        repeats: bool = False,
    ) -> None:
        """With `repeats`, the agents and the medium are of the kinds that a `Skipper` needs."""
        self._initial, self._policy, self._seed, self._backend = scenario, policy, seed, backend
        self._overrides = overrides or NodeOverrides()
        self.trace = Trace()
        self.packets = PacketMesh(scenario, netns, backend.now_s) if netns else None
        self.traffic: FluidTraffic | PacketCounts
        self._carrier: FluidTraffic | PacketMesh
        scenario = self.packets.scenario if self.packets else scenario
        self._core_class = RoutineCore if repeats else AgentCore
        self.medium = (RepeatingMedium if repeats else Medium)(scenario, self.trace, seed=seed, air=air)
        self._addressed, self._addresses = scenario, _numbered(scenario)
        if self.packets:
            self._carrier, self.traffic = self.packets, self.packets.counts
            self.medium.carry = self._offer_turn
        else:
            self._carrier = self.traffic = self._fluid_traffic(scenario)
        self.primary_users = PrimaryUserReporter(backend.timeline, self.medium, self.trace, lambda: self.plan)
        self.plan: Plan | None = None
        """The last plan that took effect."""
        self.agents: dict[str, AgentCore] = {}
        self.controller: ControllerCore | None = None
        self._latest: ControllerCore | None = None
        self.store = Store()
        self.scenario = scenario
        """What the next controller to start is given: the mesh after any moves, or a storm's part of it."""
        self._sized = {node.id for node in scenario.nodes if node.queue_mbit}
        self._sensing = {node.id: node.sensing for node in scenario.nodes}
        self._controller_settings, self._agent_settings = settings or declared_settings(scenario.network, policy)
        self.lease_s = self._controller_settings.lease_s
        self._boots = Counter[str]()
        self._incarnation = 0
        self._timebase = 1

    def schedule_primary_users(self, end_s: float) -> None:
        self.primary_users.schedule(self._initial, end_s, self._seed)

    def plan_began(self, plan: Plan) -> None:
        self.plan = plan
        if isinstance(self._carrier, PacketMesh):
            self._carrier.plan_began(plan, self._backend.endpoint)
        else:
            self.medium.catch_up()
            self._carrier.resize_queues(plan.frame.duration_s)

    def count_delivered_mbit(self) -> dict[str, float]:
        """Bring the traffic up to date, and return what has reached the gateways from each router."""
        now_s = self._backend.timeline.now_s
        self.medium.settle(now_s)
        self.traffic.run_uplinks(now_s)
        return self.traffic.delivered_mbit

    def total_delivered_mbit(self) -> float:
        """Return the sum of `count_delivered_mbit`, which takes less work."""
        now_s = self._backend.timeline.now_s
        self.medium.advance(now_s)
        uncounted_mbit = self.medium.carry_uncounted()
        self.traffic.run_uplinks(now_s)
        return sum(self.traffic.delivered_mbit.values()) + uncounted_mbit

    def finish(self, end_s: float) -> None:
        self.medium.silence_all(end_s)
        self.medium.settle(end_s)

    def node_up(self, node: str, host: str | None = None) -> None:
        """Start an agent. Another `host` is a second machine with the node's id and place, but no traffic."""
        if (host := host or node) in self.agents:
            return
        self._boots[host] += 1
        random = random_stream(self._seed, "node", host, str(self._boots[host]))
        faults, now_s = self.scenario.network, self._backend.now_s
        clock = NodeClock.draw(random, faults.clock_offset_s, faults.clock_drift_ppm, faults.clock_slew_ppm)
        radios: RadioDriver = MediumRadios(self.medium, node, host, clock, now_s)
        spectrum, errors = self.medium.spectrum[node], self._sensing[node]
        errs = errors.miss or errors.false_alarm
        sensor: Sensor = (
            ErringSensor(spectrum, now_s, errors, self._seed, node) if errs else MediumSensor(spectrum, now_s)
        )
        if wrap_radios := self._overrides.radios.get(node):
            radios = wrap_radios(radios)
        if wrap_sensor := self._overrides.sensors.get(node):
            sensor = wrap_sensor(sensor)
        boot = random.randrange(1, 2**63)
        settings = self._agent_settings
        if override := self._overrides.agents.get(node):
            settings = replace(override, max_drift_ppm=max(override.max_drift_ppm, settings.max_drift_ppm))
        elif node in self._sized:
            settings = replace(settings, max_queued_packets=_MOST_QUEUED_PACKETS)
        traffic, started_s = self._carrier, clock.local_s(now_s())
        clocks = (lambda: clock.readings(now_s())) if clock.slew else None
        new_core = partial(self._core_class, node, boot, clocks=clocks)
        if isinstance(traffic, PacketMesh):
            station = traffic.attach(node, radios, clock, settings)
            core = new_core(station, sensor, started_s, settings, forwards=True, counters=station.counters)
            traffic.follow(core)
        else:
            counters = partial(self._counters.read, node) if host == node else lambda: None
            core = new_core(radios, sensor, started_s, settings, counters=counters)
            if host == node:
                self._counters.start_over(node)
                traffic.connect(node, lambda: core.forwarding, now_s())
        self.agents[host] = core
        self._backend.start_agent(host, core, clock)

    def node_down(self, host: str) -> None:
        if core := self.agents.pop(host, None):
            self._backend.stop_agent(host)
            if host == core.node:
                self._carrier.disconnect(host)

    def controller_up(self) -> None:
        """Start a fresh core, which knows only what is in the store."""
        if self.controller is None:
            self._incarnation += 1
            self.controller = self._latest = ControllerCore(
                as_known(self.scenario),
                self._policy,
                self._incarnation,
                self._backend.controller_now_s(),
                self._controller_settings,
                stored=self.store.load(),
                timebase=self._timebase,
                first=self._incarnation == 1,
            )
            self._backend.start_controller(self.controller, self.store)

    def controller_down(self) -> None:
        """Stop the controller as `kill -9` would."""
        if self.controller:
            self.controller = None
            self._backend.stop_controller()

    def reboot_controller_machine(self, clock_offset_s: float) -> None:
        """Restart the controller's monotonic clock. The controller must be down."""
        self._timebase += 1
        self._backend.controller_offset_s = clock_offset_s

    def replace_store(self, store: Store) -> None:
        """The controller must be down."""
        self.store.close()
        self.store = store

    def close(self) -> None:
        self.store.close()

    @property
    def policy(self) -> Policy:
        """The policy of the latest controller, with all of the script's objects."""
        return (self._latest.policy if self._latest else self._policy).with_local_plugins(self._policy.local_plugins)

    def use_plugins(self, plugins: LocalPlugins) -> None:
        """Let later swaps, and later controllers, name these."""
        self._policy = self._policy.with_local_plugins(plugins)

    def set_policy(self, changes: Mapping[str, Any]) -> bool:
        """Return False if the controller is down."""
        if self.controller:
            objects = {OBJECTS: self._policy.local_plugins} if self._policy.local_plugins.objects else {}
            self._backend.set_policy({**objects, **changes})
        return self.controller is not None

    def _fluid_traffic(self, scenario: Scenario) -> FluidTraffic:
        up, down = default_sources(scenario, self._seed), default_sources(scenario, self._seed, "down")
        frame_s = self._policy.slots * (self._policy.slot_us / 1e6)
        traffic = FluidTraffic(scenario, {**up, **self._overrides.sources}, frame_s, down)
        links = FluidLinks(traffic, self.medium.deliveries, self._addresses)
        self.medium.carry, self.medium.unanswered = links.carry, links.unanswered
        up, down = default_sources(scenario, self._seed), default_sources(scenario, self._seed, "down")
        twins = {(router, False): source for router, source in up.items() if router not in self._overrides.sources}
        twins |= {(router, True): source for router, source in down.items()}
        self._counters = FluidCounters(traffic, links, twins, self._present_addresses, self._backend.now_s, self.medium)
        if isinstance(self.medium, RepeatingMedium):
            self.medium.prepare_carrying = partial(FrameCarrier, traffic, links, self.medium.deliveries)
        return traffic

    def _offer_turn(self, a: str, b: str, channel: int, mbit: float, at_s: float, *ways: Reception) -> None:
        chance = min((way.chance for way in ways), default=1.0)
        self.traffic.carry(a, b, mbit * chance * self.medium.deliveries.of(a, b, channel), at_s)

    def _present_addresses(self) -> dict[str, int]:
        """A real agent has the addresses from its controller, which may have reloaded its scenario."""
        if self.controller and self.controller.scenario is not self._addressed:
            self._addressed, self._addresses = self.controller.scenario, _numbered(self.controller.scenario)
        return self._addresses


def as_known(scenario: Scenario) -> Scenario:
    """Leave out what a controller can learn only from its agents."""
    radio = scenario.radio and scenario.radio.model_copy(update={"fading": None})
    return scenario.model_copy(update={"primary_users": (), "events": (), "radio": radio})


def _numbered(scenario: Scenario) -> dict[str, int]:
    return {node: int(address) for node, address in addresses(scenario).items()}


class Mover:
    """Moves a node, so that no lease granted for its old place is used at the new one.

    The node is off for one lease, and the controller restarts with its new position. Nodes are switched on and off
    through this class, since a moving node cannot start until it arrives.
    """

    def __init__(self, testbed: Testbed, backend: Backend) -> None:
        self._testbed = testbed
        self._backend = backend
        self._moves_under_way = Counter[str]()
        self._start_on_arrival: set[str] = set()

    def move(self, event: Event, node: str) -> None:
        testbed = self._testbed
        if node in testbed.agents:
            self._start_on_arrival.add(node)
            testbed.node_down(node)
        self._moves_under_way[node] += 1
        testbed.scenario = testbed.scenario.moved(event)
        was_running = testbed.controller is not None
        testbed.controller_down()
        arrival_s = self._backend.now_s() + testbed.lease_s
        self._backend.timeline.at(arrival_s, self._arrive, node, testbed.scenario, event)
        if was_running:
            testbed.controller_up()

    def node_up(self, node: str) -> None:
        if self._moves_under_way[node]:
            self._start_on_arrival.add(node)
        else:
            self._testbed.node_up(node)

    def node_down(self, node: str) -> None:
        self._start_on_arrival.discard(node)
        self._testbed.node_down(node)

    def _arrive(self, node: str, mesh: Scenario, move: Event) -> None:
        self._testbed.medium.rearrange(mesh, self._backend.timeline.now_s, move)
        self._moves_under_way[node] -= 1
        if not self._moves_under_way[node] and node in self._start_on_arrival:
            self._start_on_arrival.remove(node)
            self._testbed.node_up(node)
