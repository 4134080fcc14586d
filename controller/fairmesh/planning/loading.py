"""From a policy's names and settings to its allocator and mode finder."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from fairmesh.model.policy import Policy, setting_error
from fairmesh.planning.allocators import ALLOCATORS, Allocator
from fairmesh.planning.finders import MODE_FINDERS, ModeFinder
from fairmesh.planning.lp.solver import HIGHS
from fairmesh_agent.errors import InputError, suggest

Plugin = TypeVar("Plugin", bound=BaseModel)


def load_plugins(policy: Policy) -> tuple[Allocator, ModeFinder]:
    allocator, finder = ALLOCATORS.load(policy.allocator), MODE_FINDERS.load(policy.mode_finder)
    known = {*allocator.model_fields, *finder.model_fields}
    for key in policy.settings:
        if key not in known:
            hint = suggest(key, known | set(Policy.model_fields) - {"settings"})
            raise InputError(f"neither {policy.allocator} nor {policy.mode_finder} has a setting {key!r}; {hint}")
    if policy.solver != HIGHS:
        from fairmesh.planning.lp.other_solvers import check_solver

        check_solver(policy.solver)
    return _configured(allocator, policy), _configured(finder, policy)


def _configured(plugin: type[Plugin], policy: Policy) -> Plugin:
    try:
        return plugin.model_validate(
            {key: value for key, value in policy.settings.items() if key in plugin.model_fields}
        )
    except ValidationError as error:
        raise setting_error(error) from None
