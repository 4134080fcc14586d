"""Checks a script's policies against a live controller, which has plugins of its own."""

from collections.abc import Collection
from contextlib import suppress
from functools import cached_property

from fairmesh.control.operators.client import Operator
from fairmesh.model.policy import LocalPlugins, Policy
from fairmesh.model.scenario import Event
from fairmesh.planning.planner import check_policy
from fairmesh.planning.policies.loading import missing_plugin
from fairmesh_agent.common.errors import FairmeshError, InputError

_DRY_RUN_S = 0.1
"""A dry run is wanted only for the settings that it refuses, and not for its plan."""


def check_no_objects(chooser: Policy | Event, plugins: LocalPlugins) -> None:
    for name, _ in plugins.objects:
        if name in (chooser.allocator, chooser.mode_finder):
            raise InputError(
                f"a live controller runs no code from a script, so not {name!r}; put the class in a file, start "
                "the controller with --plugin FILE, and give its name here"
            )


class LivePolicyCheck:
    """Raises InputError for a policy that the controller would refuse. It changes nothing there."""

    def __init__(self, operator: Operator, fields: Collection[str]) -> None:
        """`fields` are those of the controller's policy, of which an older release has fewer."""
        self._operator, self._fields = operator, {*fields}
        self._tried: set[str] = set()
        self._names: set[tuple[str, ...]] = set()

    def fully(self, policy: Policy) -> None:
        """A dry run starts a process, so plugins that both machines have installed are checked on this one."""
        is_known_here = self._passes_here(policy) and {policy.allocator, policy.mode_finder} <= self._installed
        if not is_known_here and policy.model_dump_json() not in self._tried:
            self._dry_run(policy)

    def quickly(self, policy: Policy) -> None:
        """A callback waits for at most one dry run of each plugin that only the controller has."""
        if not (_names_in(policy) in self._names if missing_plugin(policy) else self._passes_here(policy)):
            self._dry_run(policy)

    def _passes_here(self, policy: Policy) -> bool:
        with suppress(FairmeshError):
            check_policy(policy)
            return policy.model_dump(exclude_defaults=True).keys() <= self._fields
        return False

    def _dry_run(self, policy: Policy) -> None:
        changes = policy.model_dump(include=self._fields) | policy.model_dump(exclude_defaults=True)
        try:
            self._operator.preview(changes | {"time_limit_s": _DRY_RUN_S})
        except FairmeshError as error:
            # Otherwise it found no plan in that time, or is busy, and the swap itself may still succeed.
            if isinstance(error, InputError):
                raise
        self._tried.add(policy.model_dump_json())
        self._names.add(_names_in(policy))

    @cached_property
    def _installed(self) -> set[str]:
        return {entry["name"] for entry in self._operator.plugins()["plugins"] if entry["source"] == "installed"}


def _names_in(policy: Policy) -> tuple[str, ...]:
    return policy.allocator, policy.mode_finder, *sorted(policy.settings)
