"""The emulated nodes and their controller: switched on and off, and cut off, in the same way on both clocks.

Moving a node, without a lease that was granted for its old place ever being used at the new one.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fairmesh.control.core import ControllerCore
from fairmesh.control.settings import ControllerSettings
from fairmesh.control.storage.store import Store
from fairmesh.emulation.clocks import NodeClock
from fairmesh.emulation.devices import ErringSensor, MediumRadios, MediumSensor
from fairmesh.emulation.draws import Seed, random_stream
from fairmesh.emulation.fluid.sources import TrafficSource
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.medium import Medium
from fairmesh.emulation.netns.mesh import PacketMesh
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Event, NetworkFaults, Scenario
from fairmesh.run.backend import Backend
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.hardware.sensors import Sensor
from fairmesh_agent.runtime.core import AgentCore


@dataclass(frozen=True)
class NodeOverrides:
    """Changes to single nodes, by id. Radios and sensors are wrapped anew each time that the node starts."""

    radios: Mapping[str, Callable[[RadioDriver], RadioDriver]] = field(default_factory=dict)
    sensors: Mapping[str, Callable[[Sensor], Sensor]] = field(default_factory=dict)
    sources: Mapping[str, TrafficSource] = field(default_factory=dict)
    agents: Mapping[str, AgentSettings] = field(default_factory=dict)


def declared_settings(
    network: NetworkFaults,
    policy: Policy,
    lease_s: float = ControllerSettings.lease_s,
) -> tuple[ControllerSettings, AgentSettings]:
    """What a careful operator would declare of this network. The lease grows to fit long delays and slots."""
    lease_s = max(lease_s, 10.01 * network.delay_s, 3.01 * policy.slot_us / 1e6)
    drift_ppm = max(
        AgentSettings.max_drift_ppm, network.clock_drift_ppm / (1 - min(network.clock_drift_ppm / 1e6, 0.5))
    )
    try:
        return ControllerSettings(lease_s, network.delay_s), AgentSettings(max_drift_ppm=drift_ppm)
    except InputError as error:
        raise InputError(f"network.delay_s, network.clock_drift_ppm or the slot is too large: {error}") from None


class Testbed:
    """Starting what runs, or stopping what does not, changes nothing."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        seed: Seed,
        overrides: NodeOverrides,
        backend: Backend,
        medium: Medium,
        traffic: FluidTraffic | PacketMesh,
        settings: tuple[ControllerSettings, AgentSettings] | None = None,
    ) -> None:
        self.agents: dict[str, AgentCore] = {}
        self.controller: ControllerCore | None = None
        self.store = Store()
        self.scenario = scenario
        """What the next controller to start is given."""
        self._sensing = {node.id: node.sensing for node in scenario.nodes}
        self._policy = policy
        self._seed = seed
        self._overrides = overrides
        self._backend = backend
        self._medium = medium
        self._traffic = traffic
        self._controller_settings, self._agent_settings = settings or declared_settings(scenario.network, policy)
        self.lease_s = self._controller_settings.lease_s
        self._boots = Counter[str]()
        self._incarnation = 0
        self._timebase = 1

    def node_up(self, node: str, host: str | None = None) -> None:
        """Another `host` is a second machine at the node's place, with its id and radios of its own but no traffic."""
        if (host := host or node) in self.agents:
            return
        self._boots[host] += 1
        random = random_stream(self._seed, "node", host, str(self._boots[host]))
        faults, now_s = self.scenario.network, self._backend.now_s
        clock = NodeClock.draw(random, faults.clock_offset_s, faults.clock_drift_ppm)
        radios: RadioDriver = MediumRadios(self._medium, node, host, clock, now_s)
        spectrum, errors = self._medium.spectrum[node], self._sensing[node]
        errs = errors.miss or errors.false_alarm
        sensor: Sensor = (
            ErringSensor(spectrum, now_s, errors, self._seed, node) if errs else MediumSensor(spectrum, now_s)
        )
        if fit_radios := self._overrides.radios.get(node):
            radios = fit_radios(radios)
        if fit_sensor := self._overrides.sensors.get(node):
            sensor = fit_sensor(sensor)
        boot = random.randrange(1, 2**63)
        settings = self._agent_settings
        if own := self._overrides.agents.get(node):
            settings = replace(own, max_drift_ppm=max(own.max_drift_ppm, settings.max_drift_ppm))
        traffic, started_s = self._traffic, clock.local_s(now_s())
        if isinstance(traffic, PacketMesh):
            station = traffic.attach(node, radios, clock, settings)
            core = AgentCore(node, boot, station, sensor, started_s, settings, forwards=True)
            traffic.follow(core)
        else:
            core = AgentCore(node, boot, radios, sensor, started_s, settings)
            if host == node:
                traffic.connect(node, lambda: core.forwarding)
        self.agents[host] = core
        self._backend.start_agent(host, core, clock)

    def node_down(self, host: str) -> None:
        if core := self.agents.pop(host, None):
            self._backend.stop_agent(host)
            if host == core.node:
                self._traffic.disconnect(host)

    def controller_up(self) -> None:
        """A fresh core, which knows only what is in the store."""
        if self.controller is None:
            self._incarnation += 1
            self.controller = ControllerCore(
                self.scenario.model_copy(update={"primary_users": ()}),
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
        """As by `kill -9`."""
        if self.controller:
            self.controller = None
            self._backend.stop_controller()

    def reboot_controller_machine(self, clock_offset_s: float) -> None:
        """While the controller is down. Its monotonic clock starts anew."""
        self._timebase += 1
        self._backend.controller_offset_s = clock_offset_s

    def replace_store(self, store: Store) -> None:
        """While the controller is down."""
        self.store.close()
        self.store = store

    def close(self) -> None:
        self.store.close()

    def set_policy(self, changes: Mapping[str, Any]) -> bool:
        """False if there is no controller to ask."""
        if self.controller:
            self._backend.set_policy(changes)
        return self.controller is not None


class Mover:
    """The node is off for one lease, and the controller restarts with its new position.

    Nodes are switched on and off through this, since one that is on its way cannot start until it arrives.
    """

    def __init__(self, testbed: Testbed, medium: Medium, backend: Backend) -> None:
        self._testbed = testbed
        self._medium = medium
        self._backend = backend
        self._journeys = Counter[str]()
        self._start_on_arrival: set[str] = set()

    def move(self, event: Event, node: str) -> None:
        testbed = self._testbed
        if node in testbed.agents:
            self._start_on_arrival.add(node)
            testbed.node_down(node)
        self._journeys[node] += 1
        testbed.scenario = testbed.scenario.moved(event)
        was_running = testbed.controller is not None
        testbed.controller_down()
        self._backend.timeline.at(self._backend.now_s() + testbed.lease_s, self._arrive, node, testbed.scenario)
        if was_running:
            testbed.controller_up()

    def node_up(self, node: str) -> None:
        if self._journeys[node]:
            self._start_on_arrival.add(node)
        else:
            self._testbed.node_up(node)

    def node_down(self, node: str) -> None:
        self._start_on_arrival.discard(node)
        self._testbed.node_down(node)

    def _arrive(self, node: str, mesh: Scenario) -> None:
        self._medium.rearrange(mesh, self._backend.timeline.now_s)
        self._journeys[node] -= 1
        if not self._journeys[node] and node in self._start_on_arrival:
            self._start_on_arrival.remove(node)
            self._testbed.node_up(node)
