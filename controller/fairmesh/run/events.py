"""Checks that a run's events can happen, before it starts and as a script adds them."""

from collections.abc import Callable, Iterable

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Event, Scenario
from fairmesh.planning.planner import check_policy
from fairmesh_agent.common.errors import InputError


class EventError(InputError):
    """One of the scenario's events is wrong. The caller knows which file it came from."""


def checked_swaps(
    events: Iterable[Event], policy: Policy, check: Callable[[Policy], object] = check_policy
) -> list[Policy]:
    """Return the policy after each swap. Each builds on the one before."""
    policies = []
    for index, event in sorted(enumerate(events), key=lambda item: item[1].at_s):
        if event.do == "policy":
            try:
                policy = policy.changed(event.policy_changes)
                check(policy)
            except InputError as error:
                raise EventError(f"events[{index}]: {error}") from None
            policies.append(policy)
    return policies


def policy_after(swap: Event, policy: Policy, upcoming: Iterable[Event]) -> Policy:
    """Return what `swap` makes of the policy, once the upcoming events that precede it have happened."""
    for event in sorted((one for one in upcoming if one.at_s <= swap.at_s), key=lambda one: one.at_s):
        policy = policy.changed(event.policy_changes)
    return policy.changed(swap.policy_changes)


def check_signal_events(scenario: Scenario, air: Scenario) -> None:
    for index, event in enumerate(scenario.events):
        if event.dbm is not None and not air.radio:
            raise EventError(f"events[{index}].dbm: the air has no signals; add `radio`, or use --air")


def check_added(event: Event, air: Scenario, has_primary_users: bool) -> None:
    """Refuse what an emulation cannot do once it has started."""
    if event.dbm is not None and not air.radio:
        raise InputError("the air has no signals; call phy() before the run")
    if event.do == "move" and has_primary_users:
        raise InputError("schedule a move before the run, since the primary users' reach is worked out at its start")


def too_late_note(event: Event) -> str:
    return f"a callback asked for a {event.do} event when the run was ending, so it did not happen"
