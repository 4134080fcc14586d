"""The real cores on a pretend clock and network, with plans made at random so that they differ as much as can be."""

import heapq
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import count, pairwise
from random import Random

from fairmesh.control.actions import ControllerEvent, PlanningJob, ReadScenario, Send
from fairmesh.control.core import ControllerCore
from fairmesh.control.settings import ControllerSettings
from fairmesh.control.storage.records import Save
from fairmesh.emulation.medium import TransmitWindow
from fairmesh.model.plan import Cell, Frame, Ideal, Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Channel, Node, Scenario
from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.hardware.sensors import Reading, Sensor
from fairmesh_agent.runtime.clock import SystemClock
from fairmesh_agent.runtime.core import AgentCore

OPERATOR = b"\0operator"


def chain(length):
    """Nodes "0", "1", ... in a row. Each reaches and hears only its neighbours."""
    channels = [Channel(id=number, capacity_mbps=10, range_m=100, interference_range_m=150) for number in (1, 2)]
    nodes = [Node(id=str(n), x=100 * n, y=0, gateway=n == 0) for n in range(length)]
    return Scenario(name="chain", channels=channels, nodes=nodes)


def interfere(one, other):
    return min(abs(int(u) - int(v)) for u in one for v in other) <= 1


def plan_of(slots, policy):
    frame = Frame({}, (), policy.slot_us, policy.guard_us, tuple(map(tuple, slots)))
    return Plan(policy.allocator, policy.mode_finder, "heuristic", None, 0, (), Ideal({}, (), ()), frame, {})


class Station(Sensor, RadioDriver):
    """A node's radios, sensor and clock. It records windows in true time."""

    def __init__(self, rig, node, site=None):
        self.rig, self.node, self.last, self.mhz = rig, node, {}, {}
        self.rate, self.offset_s = 1 + rig.random.uniform(-90e-6, 90e-6), rig.random.uniform(-1e4, 1e4)
        if rig.wall_error_s:  # a time daemon steers the monotonic clock too
            self.rate = 1
        clock = rig.system_clock(node, lambda: self.local_s)
        self.core = AgentCore(node, next(rig.numbers), self, self, self.local_s, None, site, clock)
        self.address = str(next(rig.numbers)).encode()

    @property
    def local_s(self):
        return self.rig.now_s * self.rate + self.offset_s

    def true_s(self, local_s):
        return (local_s - self.offset_s) / self.rate

    def activate(self, radio, channel, peer, start_s, until_s):
        self.last[radio] = TransmitWindow(self.node, radio, channel, peer, self.true_s(start_s), self.true_s(until_s))
        self.rig.windows.append(self.last[radio])
        self.rig.frequencies[self.last[radio]] = self.mhz.get(channel, channel)

    def activate_at_rate(self, radio, channel, peer, start_s, until_s, mbps):
        self.activate(radio, channel, peer, start_s, until_s)
        self.rig.rates_mbps[self.last[radio]] = mbps

    def configure(self, bands, power_dbm=None):
        self.mhz = {channel: band.centre_mhz for channel, band in bands.items()}

    def silence(self, radio):
        self.last[radio].until_s = min(self.last[radio].until_s, self.rig.now_s)

    def read(self, channels, now_s):
        return Reading(channels - self.rig.taken[self.node], now_s)


class Rig:
    def __init__(self, length=4, seed=0, min_delay_s=0.0, store=None, wall_error_s=None, scenario=None):
        self.store, self.flags, self.wall_error_s = store, Policy(slots=4), wall_error_s
        self.steps_s, self.hidden_delay_s = defaultdict(float), 0.0
        self.random, self.numbers = Random(seed), count(1)
        self.scenario, self.settings = scenario or chain(length), ControllerSettings(min_delay_s=min_delay_s)
        self.now_s = 0.0
        self.loss = self.late = 0.0
        self.deaf, self.mute, self.taken = set(), set(), defaultdict(set)
        self.planner, self.planning_s = self.random_plan, 0.01
        self.proving_s = 0.0
        """If set, the plan comes early, and again as optimal this much later."""
        self.frequencies = {}
        """By transmit window: its frequency, or its channel's id if that has none."""
        self.rates_mbps = {}
        """By transmit window, under summed power."""
        self.write_s = 0.0
        """How long each write to the store takes."""
        self.windows, self.events, self.requests, self.replies, self._queue = [], [], [], [], []
        self.restart_controller()
        self.stations = {node.id: Station(self, node.id) for node in self.scenario.nodes}

    def restart_controller(self, same_clock=False):
        if not same_clock:
            self.shared_offset_s, self.timebase = self.random.uniform(0, 1e4), next(self.numbers)
        self.controller = ControllerCore(
            *(self.scenario, self.flags, next(self.numbers), self.shared_s, self.settings),
            stored=self.store and self.store.load(),
            timebase=self.timebase,
            first=self.now_s == 0,
            system_clock=self.system_clock("controller", lambda: self.shared_s),
        )
        self.carry_out(self.controller.start(self.shared_s))

    def system_clock(self, name, monotonic_s):
        if self.wall_error_s:
            return SystemClock(
                self.wall_error_s,
                lambda: (1.7e9 + self.now_s + self.steps_s[name] - monotonic_s(), None),
                lambda: (monotonic_s(), monotonic_s()),
            )
        return None

    def boot(self, node, name=None, site=None):
        self.stations[name or node] = Station(self, node, site)

    @property
    def shared_s(self):
        return self.now_s + self.shared_offset_s

    def set_policy(self, **changes):
        self.carry_out(self.controller.set_policy(changes, self.shared_s))

    def reload(self, scenario):
        self.scenario = scenario
        self.carry_out(self.controller.reload(ReadScenario(None), scenario, (), self.shared_s))

    def run(self, seconds):
        end_s = self.now_s + seconds
        while True:
            due = [(self.controller.next_deadline_s - self.shared_offset_s, self._tick_controller, ())]
            due += [(s.true_s(s.core.next_deadline_s), self._tick_agent, (s,)) for s in self.stations.values()]
            due += [(at_s, self._pop, ()) for at_s, *_ in self._queue[:1]]
            at_s, call, arguments = min(due, key=lambda entry: entry[0])
            if at_s > end_s:
                self.now_s = end_s
                return self
            self.now_s = max(self.now_s, at_s + 1e-9)
            call(*arguments)

    def carry_out(self, actions):
        for action in actions:
            if isinstance(action, Send) and action.address == OPERATOR:
                self.replies.append(action.data)
            elif isinstance(action, Send):
                self._transmit(self._to_agent, *action)
            elif isinstance(action, Save):
                write = partial(self._write, self.controller, action)
                self._later(self.write_s, write) if self.write_s else write()
            elif isinstance(action, PlanningJob):
                self.requests.append(action.request)
                self.job = action
                self._later(self.planning_s, self._answer, self.controller, action)
            elif isinstance(action, ControllerEvent):
                self.events.append(action)

    def send_reports(self, station, messages):
        for data in messages if station.node not in self.mute else ():
            self._transmit(self.to_controller, station.address, data)

    def to_controller(self, address, data):
        self.carry_out(self.controller.receive(address, data, self.shared_s))

    def random_plan(self, request):
        links = pairwise(node.id for node in self.planning_for.with_nodes(request.unlisted_nodes).nodes)
        free = defaultdict(frozenset, request.free)
        pairs = [
            (a, b, channel) for a, b in links if abs(int(a) - int(b)) == 1 for channel in sorted(free[a] & free[b])
        ]
        ids = [channel.id for channel in self.planning_for.channels]
        radios = {node.id: node.radios for node in request.mesh(self.planning_for).nodes}
        pairs = [pair for pair in pairs if ids.index(pair[2]) < min(radios[pair[0]], radios[pair[1]])]
        slots = [[] for _ in range(request.policy.slots)]
        for slot in slots:
            for a, b, channel in self.random.sample(pairs, len(pairs)):
                if not any(cell.channel == channel and interfere((a, b), cell[:2]) for cell in slot):
                    slot.append(Cell(a, b, channel, ids.index(channel), ids.index(channel)))
        routers = [node.id for node in self.planning_for.with_nodes(request.unlisted_nodes).nodes[1:]]
        plan, nothing = plan_of(slots, request.policy), dict.fromkeys(routers, 0.0)
        return replace(plan, ideal=Ideal(nothing, (), ()), frame=replace(plan.frame, bandwidth_mbps=nothing))

    def named(self, name):
        return [event for event in self.events if event.name == name]

    def on_air(self, node, since_s):
        return [s for s in self.windows if s.node == node and s.until_s > max(since_s, s.start_s)]

    def collisions(self):
        found, open_windows = [], []
        for one in sorted((s for s in self.windows if s.until_s > s.start_s), key=lambda s: s.start_s):
            open_windows = [other for other in open_windows if other.until_s > one.start_s]
            for other in open_windows:
                link, other_link = {one.node, one.peer}, {other.node, other.peer}
                same_frequency = self.frequencies[one] == self.frequencies[other]
                if same_frequency and link != other_link and interfere(link, other_link):
                    found.append((one, other))
            open_windows.append(one)
        return found

    def _tick_controller(self):
        self.carry_out(self.controller.tick(self.shared_s))

    def _tick_agent(self, station):
        self.send_reports(station, station.core.tick(station.local_s))

    def _to_agent(self, address, data):
        for station in self.stations.values():
            if station.address == address and station.node not in self.deaf:
                self.send_reports(station, station.core.receive(data, station.local_s))

    def _write(self, controller, save):
        if controller is self.controller:
            self.carry_out(controller.saved(self.store.try_save(save), self.shared_s))

    def _answer(self, controller, job):
        self.planning_for = job.scenario
        outcome = self.planner(job.request)
        if outcome is None:  # it hangs
            return
        if not isinstance(outcome, Plan):
            self._tell(controller, controller.plan_failed, job.id, outcome)
        elif self.proving_s:
            self._tell(controller, controller.plan_improved, job.id, outcome)
            proven = replace(outcome, status="optimal", bound_mbps=1.0)
            self._later(self.proving_s, self._tell, controller, controller.plan_ready, job.id, proven)
        else:
            self._tell(controller, controller.plan_ready, job.id, outcome)

    def _tell(self, controller, call, *outcome):
        if controller is self.controller:
            self.carry_out(call(*outcome, self.shared_s))

    def _transmit(self, deliver, address, data):
        if self.random.random() >= self.loss:
            self._later(
                self.settings.min_delay_s + self.hidden_delay_s + self.random.uniform(0, 0.001), deliver, address, data
            )
        if self.random.random() < self.late:
            self._later(self.settings.min_delay_s + self.random.expovariate(1), deliver, address, data)

    def _later(self, delay_s, call, *arguments):
        heapq.heappush(self._queue, (self.now_s + delay_s, next(self.numbers), call, arguments))

    def _pop(self):
        *_, call, arguments = heapq.heappop(self._queue)
        call(*arguments)
