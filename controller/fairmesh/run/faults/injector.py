"""Injects a storm's faults, and counts those that had an effect."""

from collections import Counter
from collections.abc import Callable
from functools import partial

from fairmesh.control import actions
from fairmesh.control.reload import compare
from fairmesh.control.storage.store import Store
from fairmesh.emulation.network import Direction
from fairmesh.model.policy import Policy
from fairmesh.run.faults.backend import CrashPoint, StormBackend
from fairmesh.run.faults.mesh import Edit
from fairmesh.run.faults.operator import Operator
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
        """The last policy that an operator was promised, and those that took effect after it."""
        self._actives: list[actions.PlanActive] = []
        self._loaded = storm.scenario
        """The version of the scenario that a controller read last."""
        self.operator = Operator(backend, counts, fail, self._note_promise)
        backend.before_reload = self._count_reload

    def begin(self) -> None:
        self._backend.file.edit(self._storm.first_edits)
        self._loaded = self._backend.file.scenario
        self._switch_on()
        for fault in self._storm.faults:
            self._timeline.at(fault.at_s, self._inject, fault)

    def end(self) -> None:
        self._emit("calm")
        self._backend.crash_point = None
        self._backend.network.calm()
        self._backend.disk.mend()
        self._counts["hung_trials_that_outlast_the_storm"] += self._backend.has_hung_trial
        for node in self._storm.scenario.nodes:
            self._testbed.node_down(_twin(node.id))
        self._switch_on()

    def on_controller_event(self, event: actions.ControllerEvent) -> None:
        """Note the policy and epoch, which a restarted controller must remember."""
        if isinstance(event, actions.PolicyChanged) and self._testbed.controller:
            self._policies.append(self._testbed.controller.policy)
        elif isinstance(event, actions.PlanActive):
            last = self._actives[-1] if self._actives else None
            self._actives.append(event)
            resumed = last and (event.epoch, event.plan.frame.slots) == (last.epoch, last.plan.frame.slots)
            if last and event.epoch <= last.epoch and not resumed:
                self._fail("epoch", f"epoch {event.epoch} followed epoch {last.epoch}")

    def _note_promise(self, policy: Policy) -> None:
        self._policies = [policy]

    def _switch_on(self) -> None:
        self._controller_up()
        for node in self._storm.scenario.nodes:
            self._testbed.node_up(node.id)

    def _inject(self, fault: Fault) -> None:
        testbed, cut, details = self._testbed, self._backend.network.cut, fault.details
        node = details.get("node", "")
        self._emit(fault.do, **details)
        match fault.do:
            case "policy" if testbed.controller:
                self.operator.ask("set_policy", details)
            case "policy_cancel" if testbed.controller:
                self.operator.ask("cancel_policy", {})
            case "reload":
                self._reload(**details)
            case "disk_trouble":
                self._backend.disk.write_s, self._backend.disk.fails = details["write_s"], details["fails"]
            case "disk_mended":
                self._backend.disk.mend()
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

    def _reload(self, edits: list[Edit], by_signal: bool) -> None:
        self._backend.file.edit(edits)
        if self._testbed.controller and by_signal:
            self._backend.reload_by_signal()
        elif self._testbed.controller:
            self.operator.ask("reload", {})

    def _count_reload(self) -> None:
        old, new, controller = self._loaded, self._backend.file.scenario, self._testbed.controller
        self._loaded = new
        if not controller or not (changes := compare(old, new)):
            return
        status = controller.status(self._backend.controller_now_s())
        made = {(change.kind, change.change) for change in changes}
        gateways = {node.id for node in old.nodes if node.gateway}
        struck = {
            "adding_a_node": ("node", "added") in made,
            "removing_a_node": ("node", "removed") in made,
            "removing_a_gateway": bool(gateways - {node.id for node in new.nodes}),
            "replacing_a_node": {("node", "added"), ("node", "removed")} <= made,
            "adding_a_channel": ("channel", "added") in made,
            "removing_a_channel": ("channel", "removed") in made,
            "changing_a_weight_or_demand": ("node", "changed") in made,
            "changing_links_or_hears": any(kind in ("link", "hears") for kind, _ in made),
            "changing_the_noise_or_margin": ("radio", "changed") in made,
            "changing_signals": ("signal", "changed") in made,
            "amid_a_plan_change": bool(status["plan"]) and status["plan"]["epoch"] != controller.epoch,
            "amid_a_trial": bool(status["trial"]),
            "amid_a_partition": bool(self._backend.network.cut),
            "amid_two_agents_with_one_id": any(host != agent.node for host, agent in self._testbed.agents.items()),
            "amid_the_wait_after_a_restart": status["wait_s"] > 0,
        }
        self._counts["reloads"] += 1
        self._counts.update(f"reloads_{kind}" for kind, happened in struck.items() if happened)

    def _crash(self, moment: str, loses: str, for_s: float, clock_offset_s: float) -> None:
        if not self._testbed.controller:
            return
        self._backend.crash_point = None
        self._emit("controller_down", moment=moment, loses=loses)
        length = "shorter" if for_s < self._storm.lease_s else "longer"
        for kind in (moment, f"losing_{loses}", f"{length}_than_a_lease"):
            self._counts[f"controller_crashes_{kind}"] += 1
        testbed, disk, newest = self._testbed, self._backend.disk, self._testbed.controller.policy
        was_behind = disk.is_behind
        self._counts["controller_crashes_while_the_store_was_behind"] += was_behind
        # Only a disk in trouble excuses the loss of a policy that was announced, and nothing that of a promised one.
        self._policies = [*(self._policies if was_behind else self._policies[-1:]), newest]
        testbed.controller_down()
        self.operator.hang_up()
        disk.abandon_write(testbed.store, moment)
        if loses == "clock":
            testbed.reboot_controller_machine(clock_offset_s)
            testbed.replace_store(disk.after_power_cut())
        elif loses == "store":
            testbed.replace_store(Store())
            self._policies = [self._storm.policy]
        if was_behind or loses != "nothing":
            state = testbed.store.load()[0]
            self._actives = [active for active in self._actives if state and active.epoch <= state.epoch]
        self._timeline.at(self._timeline.now_s + for_s, self._controller_up)

    def _controller_up(self) -> None:
        if not self._testbed.controller:
            self._emit("controller_up")
            self._counts["controller_restarts_with_an_edited_file"] += self._loaded != self._backend.file.scenario
            self._testbed.scenario = self._loaded = self._backend.file.scenario
            self._testbed.controller_up()
            assert self._testbed.controller
            if (policy := self._testbed.controller.policy) not in self._policies:
                self._fail("policy", "a restarted controller has forgotten its policy")
            self._policies = [policy]

    def _emit(self, verb: str, **details: object) -> None:
        self._testbed.trace.emit(self._timeline.now_s, "fault", do=verb, **details)
