"""Carries out a storm's faults, and counts those that really struck."""

from collections import Counter
from collections.abc import Callable
from functools import partial

from fairmesh.control import actions
from fairmesh.emulation.network import Direction
from fairmesh.results.trace import Trace
from fairmesh.run.faults.host import StormBackend, Trap, TrappedStore
from fairmesh.run.faults.storm import Fault, Storm
from fairmesh.run.testbed import Testbed

_WAYS: dict[str, tuple[Direction, ...]] = {"up": ("up",), "down": ("down",), "both": ("up", "down")}


def _twin(node: str) -> str:
    return f"{node}'s twin"


class Faults:
    def __init__(
        self,
        storm: Storm,
        testbed: Testbed,
        backend: StormBackend,
        trace: Trace,
        counts: Counter[str],
        fail: Callable[[str, str], None],
    ) -> None:
        self._storm = storm
        self._testbed = testbed
        self._backend = backend
        self._timeline = backend.timeline
        self._trace = trace
        self._counts = counts
        self._fail = fail
        self._policies = [storm.policy]
        """Those that a restarted controller may have: the last announced, and one that it may just have written."""
        self._last_active: actions.PlanActive | None = None

    def begin(self) -> None:
        self._testbed.replace_store(TrappedStore(self._backend))
        self._switch_on()
        for fault in self._storm.faults:
            self._timeline.at(fault.at_s, self._strike, fault)

    def end(self) -> None:
        self._tell("calm")
        self._backend.trap = None
        self._backend.weather.calm()
        for node in self._storm.scenario.nodes:
            self._testbed.node_down(_twin(node.id))
        self._switch_on()

    def hear(self, event: actions.ControllerEvent) -> None:
        """Note what a controller with a store must not forget."""
        if isinstance(event, actions.PolicyChanged) and self._testbed.controller:
            self._policies = [self._testbed.controller.policy]
        elif isinstance(event, actions.PlanActive):
            last, self._last_active = self._last_active, event
            resumed = last and (event.epoch, event.plan.frame.slots) == (last.epoch, last.plan.frame.slots)
            if last and event.epoch <= last.epoch and not resumed:
                self._fail("epoch", f"epoch {event.epoch} followed epoch {last.epoch}")

    def _switch_on(self) -> None:
        self._controller_up()
        for node in self._storm.scenario.nodes:
            self._testbed.node_up(node.id)

    def _strike(self, fault: Fault) -> None:
        testbed, cut, details = self._testbed, self._backend.weather.cut, fault.details
        node = details.get("node", "")
        self._tell(fault.do, **details)
        match fault.do:
            case "policy":
                testbed.set_policy(details)
            case "partition":
                self._counts["partitions_both_ways" if details["way"] == "both" else "partitions_one_way"] += 1
                cut.update((node, way) for way in _WAYS[details["way"]])
            case "heal":
                cut.difference_update((node, way) for way in _WAYS["both"])
            case "node_down":
                self._counts["node_restarts"] += node in testbed.agents
                testbed.node_down(node)
            case "node_up":
                testbed.node_up(node)
            case "twin_up":
                self._counts["second_agents_with_one_id"] += _twin(node) not in testbed.agents
                testbed.node_up(node, _twin(node))
            case "twin_down":
                testbed.node_down(_twin(node))
            case "controller_crash" if details["moment"] == "at_once":
                self._crash(**details)
            case "controller_crash":
                self._backend.trap = Trap(details["moment"], partial(self._crash, **details))

    def _crash(self, moment: str, loses: str, for_s: float, clock_offset_s: float) -> None:
        if not self._testbed.controller:
            return
        self._backend.trap = None
        self._tell("controller_down", moment=moment, loses=loses)
        length = "shorter" if for_s < self._storm.lease_s else "longer"
        for kind in (moment, f"losing_{loses}", f"{length}_than_a_lease"):
            self._counts[f"controller_crashes_{kind}"] += 1
        self._policies.append(self._testbed.controller.policy)
        self._testbed.controller_down()
        if loses == "clock":
            self._testbed.reboot_controller_machine(clock_offset_s)
        elif loses == "store":
            self._testbed.replace_store(TrappedStore(self._backend))
            self._policies, self._last_active = [self._storm.policy], None
        self._timeline.at(self._timeline.now_s + for_s, self._controller_up)

    def _controller_up(self) -> None:
        if not self._testbed.controller:
            self._tell("controller_up")
            self._testbed.controller_up()
            assert self._testbed.controller
            if (policy := self._testbed.controller.policy) not in self._policies:
                self._fail("policy", "a restarted controller has forgotten its policy")
            self._policies = [policy]

    def _tell(self, verb: str, **details: object) -> None:
        self._trace.emit(self._timeline.now_s, "fault", do=verb, **details)
