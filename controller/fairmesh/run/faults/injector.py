"""Injects a storm's faults, and counts those that had an effect."""

from collections import Counter
from collections.abc import Callable
from functools import partial

from fairmesh.control import actions
from fairmesh.emulation.network import Direction
from fairmesh.run.faults.backend import CrashingStore, CrashPoint, StormBackend
from fairmesh.run.faults.storm import Fault, Storm
from fairmesh.run.testbed import Testbed

_DIRECTIONS: dict[str, tuple[Direction, ...]] = {"up": ("up",), "down": ("down",), "both": ("up", "down")}


def _twin(node: str) -> str:
    return f"{node}'s twin"


class FaultInjector:
    def __init__(
        self,
        storm: Storm,
        testbed: Testbed,
        backend: StormBackend,
        counts: Counter[str],
        fail: Callable[[str, str], None],
    ) -> None:
        self._storm, self._testbed, self._backend = storm, testbed, backend
        self._timeline, self._counts, self._fail = backend.timeline, counts, fail
        self._policies = [storm.policy]
        """The policies that a restarted controller may have: the last announced, or one that it had just stored."""
        self._last_active: actions.PlanActive | None = None

    def begin(self) -> None:
        self._testbed.replace_store(CrashingStore(self._backend))
        self._switch_on()
        for fault in self._storm.faults:
            self._timeline.at(fault.at_s, self._inject, fault)

    def end(self) -> None:
        self._emit("calm")
        self._backend.crash_point = None
        self._backend.network.calm()
        for node in self._storm.scenario.nodes:
            self._testbed.node_down(_twin(node.id))
        self._switch_on()

    def on_controller_event(self, event: actions.ControllerEvent) -> None:
        """Note the policy and epoch, which a restarted controller must remember."""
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

    def _inject(self, fault: Fault) -> None:
        testbed, cut, details = self._testbed, self._backend.network.cut, fault.details
        node = details.get("node", "")
        self._emit(fault.do, **details)
        match fault.do:
            case "policy":
                testbed.set_policy(details)
            case "partition":
                self._counts["partitions_both_ways" if details["way"] == "both" else "partitions_one_way"] += 1
                cut.update((node, direction) for direction in _DIRECTIONS[details["way"]])
            case "heal":
                cut.difference_update((node, direction) for direction in _DIRECTIONS["both"])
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
                self._backend.crash_point = CrashPoint(details["moment"], partial(self._crash, **details))

    def _crash(self, moment: str, loses: str, for_s: float, clock_offset_s: float) -> None:
        if not self._testbed.controller:
            return
        self._backend.crash_point = None
        self._emit("controller_down", moment=moment, loses=loses)
        length = "shorter" if for_s < self._storm.lease_s else "longer"
        for kind in (moment, f"losing_{loses}", f"{length}_than_a_lease"):
            self._counts[f"controller_crashes_{kind}"] += 1
        self._policies.append(self._testbed.controller.policy)
        self._testbed.controller_down()
        if loses == "clock":
            self._testbed.reboot_controller_machine(clock_offset_s)
        elif loses == "store":
            self._testbed.replace_store(CrashingStore(self._backend))
            self._policies, self._last_active = [self._storm.policy], None
        self._timeline.at(self._timeline.now_s + for_s, self._controller_up)

    def _controller_up(self) -> None:
        if not self._testbed.controller:
            self._emit("controller_up")
            self._testbed.controller_up()
            assert self._testbed.controller
            if (policy := self._testbed.controller.policy) not in self._policies:
                self._fail("policy", "a restarted controller has forgotten its policy")
            self._policies = [policy]

    def _emit(self, verb: str, **details: object) -> None:
        self._testbed.trace.emit(self._timeline.now_s, "fault", do=verb, **details)
