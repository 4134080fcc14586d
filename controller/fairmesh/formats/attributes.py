"""Attributes: the fields of a scenario and a policy, named by paths such as `nodes/*/radios`."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from fairmesh.model.bounds import bounds_note
from fairmesh.model.consistency import scenario_faults
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import SET_BY_DUTY_CYCLE, Scenario
from fairmesh.model.signals import PhyRate
from fairmesh_agent.common.errors import InputError, suggest

Model = TypeVar("Model", bound=BaseModel)

_POLICY = "policy/"
_NOT_ATTRIBUTES = (
    "id",
    "version",
    "name",
    "hears",
    "settings",
    "abilities",
    "hush",
    "origin",
    "label",
    "measured_links",
    "sender",
    "receiver",
)
_TYPE_NAMES = {int: "integer", float: "number", bool: "true|false", str: "text"}
_TOO_WIDE_TO_LIST = 1e18
_BOUNDS = {"gt": ">", "ge": ">=", "le": "<="}


class Attribute(NamedTuple):
    path: str
    type: str
    default: Any
    help: str


def list_attributes() -> list[Attribute]:
    """Every attribute but the plugins' settings. A `*` stands where an id, an index or a pattern goes."""
    return [*_attributes_of(Scenario, ""), *_attributes_of(Policy, _POLICY)]


def parse_assignments(assignments: Sequence[str]) -> dict[str, str]:
    """Parse PATH=VALUE words. Values stay text, since their types are not known here."""
    values: dict[str, str] = {}
    for assignment in assignments:
        path, equals, value = (part.strip() for part in assignment.partition("="))
        if not (path and equals):
            raise InputError(f"{assignment!r} is no setting; write KEY=VALUE, such as p=2")
        path = path if "/" in path else path.replace("-", "_")
        values.pop(path, None)  # patterns overlap, so order matters
        values[path] = value
    return values


def apply_attributes(scenario: Scenario, policy: Policy, values: Mapping[str, Any]) -> tuple[Scenario, Policy]:
    """Set each path in turn. A value is text, or of the attribute's type.

    `check_policy` checks the policy's plugins and their settings.
    """
    of_scenario, of_policy = split_attributes(values)
    for path, value in of_scenario.items():
        scenario = with_attribute(scenario, path, value)
    if of_scenario:
        check_scenario(scenario, f"after setting {', '.join(of_scenario)}: ")
    return scenario, policy.changed(of_policy)


def split_attributes(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split the scenario's values from the policy's. A bare name is short for `policy/NAME`."""
    of_scenario, of_policy = {}, {}
    for given, value in values.items():
        path = given.removeprefix("/")
        name = path.removeprefix(_POLICY)
        if "/" in name or path == "max_unlisted_nodes":
            of_scenario[path] = value
        else:
            of_policy[name.replace("-", "_")] = value
    return of_scenario, of_policy


def check_scenario(scenario: Scenario, context: str = "") -> None:
    if fault := next(scenario_faults(scenario), None):
        raise InputError(f"{context}{fault[0]}: {fault[1]}")


def with_attribute(scenario: Scenario, path: str, value: Any) -> Scenario:
    """Set one attribute. The value is checked alone, not against the rest of the scenario."""
    group, _, rest = path.partition("/")
    known = _scenario_paths()
    try:
        if not (fields := [name.split("/*/")[1] for name in known if name.startswith(f"{group}/*/")]):
            if (spelt := path.replace("-", "_")) not in known:
                raise InputError(f"no such attribute; {suggest(path, [a.path for a in list_attributes()])}")
            return _with_field(scenario, spelt, value)
        # From the end, since an id may hold a slash.
        spelt = rest.replace("-", "_")
        field = max((name for name in fields if spelt.endswith(f"/{name}")), key=len, default=None)
        if field is None:
            which, _, wrong = rest.partition("/")
            if not wrong or rest in fields:
                example = rest if rest in fields else fields[0]
                raise InputError(f"write {group}/WHICH/ATTRIBUTE, such as {group}/*/{example}")
            with_unit = [name for name in fields if name.startswith(f"{wrong}_")]
            raise InputError(f"{group}/{which} has no attribute {wrong!r}; {suggest(wrong, with_unit or fields)}")
        items = list(getattr(scenario, group) or ())
        for index in select(items, rest[: -len(field) - 1], group):
            items[index] = _with_field(items[index], field, value)
            if field == "duty_cycle" and items[index].duty_cycle is not None:  # so that one flag suits any scenario
                items[index] = items[index].model_copy(update=dict.fromkeys(SET_BY_DUTY_CYCLE))
        # Late, because it loads the agent's drivers, and every command loads this module.
        from fairmesh.formats.profiles import with_profiles_read

        return with_profiles_read(scenario.model_copy(update={group: tuple(items)}))
    except InputError as error:
        raise InputError(f"{path}={value}: {error}") from None


def select(items: Sequence[BaseModel], pattern: str, group: str) -> list[int]:
    """Return the indices of the items with this name, or else matching it as a pattern. No match is an error."""
    names = [str(index if (name := getattr(item, "id", None)) is None else name) for index, item in enumerate(items)]
    if pattern in names:
        return [names.index(pattern)]
    if found := [index for index, name in enumerate(names) if fnmatchcase(name, pattern)]:
        return found
    raise InputError(f"none of the {group} matches {pattern!r}; {suggest(pattern, names)}")


def checked(model: type[Model], **fields: Any) -> Model:
    """Build `model(**fields)`, and report the first fault in one line."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{first['loc'][0]}={first['input']!r}: {_cause(model, error)}") from None


@cache
def _scenario_paths() -> tuple[str, ...]:
    return tuple(attribute.path for attribute in _attributes_of(Scenario, ""))


def _with_field(record: Model, path: str, value: Any) -> Model:
    name, _, rest = path.partition("/")
    if rest:
        if (part := getattr(record, name)) is None:
            if name == "radio":
                raise InputError("the scenario has no radio; give it one, or import its strengths with --signals")
            # Validation then says whether this one field is enough to make the part.
            part = _without_none(type(record).model_fields[name].annotation).model_construct()
        return record.model_copy(update={name: _with_field(part, rest, value)})
    causes = []
    for reading in _readings(value, type(record).model_fields[name].annotation):
        try:
            return record.model_validate(
                {key: getattr(record, key) for key in record.model_fields_set} | {name: reading}
            )
        except ValidationError as error:
            causes.append(_cause(type(record), error))
    raise InputError(causes[0])


def _readings(value: Any, annotation: Any) -> Iterator[Any]:
    """Yield the value's possible meanings, the likeliest first."""
    kind = _type_name(annotation)
    if isinstance(value, bool) and kind != _TYPE_NAMES[bool]:
        value = str(value)  # or True would pass for 1
    if isinstance(value, str) and kind.startswith("list"):
        with suppress(ValueError, RecursionError):
            yield json.loads(value if value.startswith("[") else f"[{value}]")
    yield value
    if isinstance(value, str) and value.lower() in ("none", "null"):
        yield None


def _cause(model: type[BaseModel], error: ValidationError) -> str:
    first = error.errors()[0]
    if first["type"] == "missing":
        return f"needs {first['loc'][-1]} as well"
    return first["msg"].removeprefix("Value error, ").replace("Input should", "must") + bounds_note(model, first)


def _attributes_of(model: type[BaseModel], prefix: str) -> Iterator[Attribute]:
    for name, field in model.model_fields.items():
        if name in _NOT_ATTRIBUTES:
            continue
        kind = _without_none(field.annotation)
        item = get_args(kind)[0] if get_origin(kind) is tuple else None
        if item is PhyRate:
            yield Attribute(prefix + name, _type_name(kind), None, field.description or "")
        elif isinstance(item, type) and issubclass(item, BaseModel):
            yield from _attributes_of(item, f"{prefix}{name}/*/")
        elif isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from _attributes_of(kind, f"{prefix}{name}/")
        else:
            default = None if field.is_required() else field.default
            yield Attribute(prefix + name, _type_name(kind, field.metadata), default, field.description or "")


def _without_none(annotation: Any) -> Any:
    if get_origin(annotation) in (Union, UnionType):
        return next(kind for kind in get_args(annotation) if kind is not NoneType)
    return annotation


def _type_name(annotation: Any, limits: Sequence[Any] = ()) -> str:
    kind = _without_none(annotation)
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _type_name(arguments[0], [*limits, *arguments[1].metadata])
    if origin is Literal:
        return "|".join(map(str, arguments))
    if origin is tuple and arguments[0] is PhyRate:
        return "list of rates, or a name"
    if origin is tuple:
        return f"list of {_type_name(arguments[0])}s" if arguments[-1] is ... else "pair"
    bounds = [
        f" {sign} {getattr(limit, key):g}"
        for limit in limits
        for key, sign in _BOUNDS.items()
        if hasattr(limit, key)
        if abs(getattr(limit, key)) < _TOO_WIDE_TO_LIST
    ]
    return _TYPE_NAMES[kind] + ",".join(bounds)
