"""What an author is told about a plugin that raises, or gives the wrong type."""

import re

import pytest
from pulp import lpSum

from fairmesh import Allocator, ModeFinder, Scheduler
from fairmesh.model.policy import Policy
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.loading import with_plugin
from fairmesh.testing import check_allocator, check_driver, check_mode_finder, check_scheduler, check_sensor
from fairmesh_agent import Band, RadioDriver, Sensor
from fairmesh_agent.common.errors import FairmeshError, cause_of
from fairmesh_agent.hardware.profile.parts import build
from planning.small_meshes import listed

BANDS = {1: Band(1, 2412, 20)}


def divide(*_):
    return 1 / 0


PLACE = rf"\({re.escape(__file__)}, line {divide.__code__.co_firstlineno + 1}, in divide, called from "


class Total(Allocator):
    def allocate(self, problem):
        problem.maximize(lpSum(problem.bandwidth.values()))


class Singles(ModeFinder):
    def initial_modes(self, mesh):
        return [(pair,) for pair in mesh.pairs]


class Idle(Scheduler):
    def schedule(self, problem):
        pass


class Mute(RadioDriver):
    physical = False

    def activate(self, radio, channel, peer, start_s, until_s):
        pass

    def silence(self, radio):
        pass


class Deaf(Sensor):
    def read(self, channels, now_s):
        return frozenset(), now_s


CHECKS = {
    Total: check_allocator,
    Singles: check_mode_finder,
    Idle: check_scheduler,
    Mute: lambda driver: check_driver(driver(), BANDS),
    Deaf: lambda sensor: check_sensor(sensor(), BANDS, free=[]),
}


def altered(base, method, body):
    def replacement(self, *arguments):
        return body(*arguments)

    replacement.__qualname__ = name = f"Mine.{method}"
    replacement.__code__ = replacement.__code__.replace(co_qualname=name)
    return type("Mine", (base,), {method: replacement, "__module__": __name__})


@pytest.mark.parametrize(
    ("base", "method"),
    [
        (Total, "allocate"),
        (Total, "merit"),
        (Singles, "initial_modes"),
        (Singles, "more_modes"),
        (Idle, "schedule"),
        (Mute, "configure"),
        (Mute, "activate"),
        (Deaf, "read"),
    ],
)
def test_an_exception_names_its_file_line_and_method(base, method):
    with pytest.raises(AssertionError, match=rf"ZeroDivisionError: division by zero {PLACE}Mine.{method}\)$"):
        CHECKS[base](altered(base, method, divide))


@pytest.mark.parametrize(
    ("base", "method", "result", "complaint"),
    [
        (Total, "merit", 1.5, r"Mine.merit \(.*, line \d+\) gave 1.5, and must give a tuple of numbers"),
        (Total, "merit", ("high",), "must give a tuple of numbers"),
        (Total, "merit", (float("nan"),), "NaN"),
        (Singles, "initial_modes", None, "gave None, and must give an iterable of modes"),
        (Singles, "initial_modes", [0, 1], "gave 0, and must give each mode as a tuple"),
        (Singles, "more_modes", [], "must give a PricingResult"),
        (Idle, "schedule", [], "returned a list"),
        (Idle, "schedule", None, "no router gets any bandwidth"),
        (Mute, "configure", 1, "must give a frozenset"),
        (Deaf, "read", {1}, "must give a Reading"),
        (Deaf, "explain", None, "must give a dict"),
    ],
)
def test_a_wrong_result_is_explained(base, method, result, complaint):
    with pytest.raises(AssertionError, match=complaint):
        CHECKS[base](altered(base, method, lambda *_: result))


def test_a_mode_finder_is_blamed_and_not_the_allocator_that_was_waiting_for_it():
    policy, allocator = with_plugin(Policy(), Total)
    policy, finder = with_plugin(policy, altered(Singles, "more_modes", divide))
    scenario = listed("G-a")
    with pytest.raises(FairmeshError, match=f"{PLACE}Mine.more_modes"):
        Planner(scenario).plan(
            policy.changed({"allocator": allocator, "mode_finder": finder}), scenario.free_channels()
        )


def test_a_device_that_does_not_start_names_its_place():
    with pytest.raises(FairmeshError, match=f"Mine does not start: ZeroDivisionError.* {PLACE}Mine.__init__"):
        build(altered(Mute, "__init__", divide), {})


def test_an_agents_report_keeps_the_place_of_a_long_error():
    with pytest.raises(KeyError) as caught:
        altered(Deaf, "read", lambda: {}["é" * 500])().read()
    assert cause_of(caught.value).endswith("called from Mine.read)") and len(cause_of(caught.value).encode()) <= 300


@pytest.mark.parametrize("name", ["round-robin", "max-weight"])
def test_built_in_schedulers_keep_the_contract(name):
    check_scheduler(name)


def test_a_scheduler_is_sent_to_its_own_check():
    with pytest.raises(AssertionError, match="call check_scheduler"):
        check_allocator("round-robin")
