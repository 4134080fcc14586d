"""A policy: everything that decides which plan a mesh gets."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticKnownError

from fairmesh.model.bounds import MAX_NAME_LENGTH, MAX_SECONDS, MAX_TEXT_LENGTH, MAX_WHOLE_NUMBER, bounds_note, shown
from fairmesh_agent.common.errors import InputError

MAX_SLOTS = 10_000
MAX_QUIET_SHARE = 0.5
MAX_QUIET_RUN = 250
"""Quiet periods may take at most this share of all slots, and this many slots in a row."""
MAX_SLOT_US = 3_600_000_000
"""An hour, which is the longest lease."""
MAX_SETTINGS = 100
OBJECTS = "plugin objects"
"""A key of `Policy.changed` that no setting can have."""
MIN_REPEAT_S = 0.1
"""The least time from one plan's start to that of a plan for the same mesh."""


def _storable(value: object) -> object:
    """Check a plugin's setting as data. The plugin checks its meaning later, in another process."""
    if isinstance(value, str):
        if len(value) > MAX_TEXT_LENGTH:
            raise PydanticKnownError("string_too_long", {"max_length": MAX_TEXT_LENGTH})
        if value.encode(errors="replace").decode() != value:
            raise PydanticKnownError("string_unicode")
    elif isinstance(value, int):
        if value > MAX_WHOLE_NUMBER:
            raise PydanticKnownError("less_than_equal", {"le": MAX_WHOLE_NUMBER})
        if value < -MAX_WHOLE_NUMBER:
            raise PydanticKnownError("greater_than_equal", {"ge": -MAX_WHOLE_NUMBER})
    elif isinstance(value, float) and not math.isfinite(value):
        raise PydanticKnownError("finite_number")
    elif value is None or isinstance(value, bytes | list | tuple | Mapping):
        raise ValueError("Input should be a number, text, true or false")
    return value


_Name = Annotated[str, Field(max_length=MAX_NAME_LENGTH)]
Setting = Annotated[bool | int | float | str, BeforeValidator(_storable)]


class PluginFile(NamedTuple):
    path: str
    source: bytes
    unreadable: str | None = None
    """Why the file could not be read, or None."""


class LocalPlugins(NamedTuple):
    """What a policy can name besides the installed plugins."""

    files: tuple[PluginFile, ...] = ()
    objects: tuple[tuple[str, object], ...] = ()
    """(name, class or object) pairs from this process."""


class Policy(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    allocator: _Name = Field("lmmba", description="The algorithm that shares out bandwidth.")
    mode_finder: _Name = Field("column-generation", description="How to find sets of links that can run at once.")
    slots: int = Field(100, ge=1, le=MAX_SLOTS, description="Slots in a frame.")
    slot_us: int = Field(20_000, ge=100, le=MAX_SLOT_US, description="Length of a slot, guard time included.")
    guard_us: int = Field(
        2_000, ge=0, le=MAX_SLOT_US - 1, description="Silence in each slot, for retuning and clock error."
    )
    max_retune_us: int = Field(
        20_000, ge=0, le=MAX_SLOT_US, description="A radio that retunes more slowly keeps one channel."
    )
    max_slot_us: int = Field(
        500_000, ge=100, le=MAX_SLOT_US, description="The most that slow radios may lengthen the slot to."
    )
    time_limit_s: float = Field(30.0, gt=0, le=MAX_SECONDS, description="After this long, take the best plan so far.")
    margin: float = Field(
        0.02, ge=0, le=1e9, description="Replace the plan in force only by one that is this much better."
    )
    adapt: bool = Field(True, description="Whether a controller plans by what links are measured to deliver.")
    follow_demand: bool = Field(False, description="Whether a controller plans for what routers are measured to offer.")
    every_s: float = Field(
        0.0, ge=0, le=MAX_SECONDS, description="How often a controller plans even if nothing changes; 0 for never."
    )
    save_energy: bool = Field(False, description="Leave idle radios off, though they could shorten round trips.")
    solver: _Name = Field("highs", description="highs, or the name of any solver that PuLP offers.")
    settings: dict[_Name, Setting] = Field(
        {}, max_length=MAX_SETTINGS, description="Of the allocator and the mode finder."
    )
    # This is not a field, so that no document from a socket, store or file can carry code.
    _local_plugins: LocalPlugins = PrivateAttr(LocalPlugins())

    @field_validator(
        *("slots", "slot_us", "guard_us", "max_retune_us", "max_slot_us", "time_limit_s", "margin", "every_s"),
        mode="before",
    )
    @classmethod
    def _is_no_flag(cls, value: object) -> object:
        if isinstance(value, bool):
            raise ValueError("Input should be a number")
        return value

    @field_validator("every_s")
    @classmethod
    def _can_be_kept_up(cls, every_s: float) -> float:
        if 0 < every_s < MIN_REPEAT_S:
            raise ValueError(f"Input should be at least {MIN_REPEAT_S:g}, or 0 for never")
        return every_s

    @model_validator(mode="after")
    def _guard_fits_slot(self) -> Self:
        if self.guard_us >= self.slot_us:
            raise ValueError(f"guard_us ({self.guard_us}) must be shorter than slot_us ({self.slot_us})")
        return self

    @property
    def longest_slot_us(self) -> int:
        return max(self.slot_us, self.max_slot_us)

    @property
    def local_plugins(self) -> LocalPlugins:
        return self._local_plugins

    def with_local_plugins(self, plugins: LocalPlugins) -> Self:
        copy = self.model_copy()
        copy._local_plugins = plugins
        return copy

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """A copy with the given fields changed; any other key is a plugin's setting.

        Settings belong to their plugins, so naming another allocator or mode finder drops the old ones. A mapping
        under `settings` replaces them all. `LocalPlugins` under `OBJECTS`, which no document can hold, replace the
        script's objects.
        """
        fields = self.model_dump()
        if any(changes.get(key, fields[key]) != fields[key] for key in ("allocator", "mode_finder")):
            fields["settings"] = {}
        changes, plugins = dict(changes), self._local_plugins
        if isinstance(changes.get(OBJECTS), LocalPlugins):
            plugins = plugins._replace(objects=changes.pop(OBJECTS).objects)
        if isinstance(changes.get("settings"), Mapping):
            fields["settings"] = dict(changes.pop("settings"))
        for key, value in changes.items():
            (fields if key in fields and key != "settings" else fields["settings"])[key] = value
        try:
            return self.model_validate(fields).with_local_plugins(plugins)
        except ValidationError as error:
            raise setting_error(Policy, error) from None


def setting_error(model: type[BaseModel], error: ValidationError) -> InputError:
    first = error.errors()[0]
    if first["type"] == "missing":
        return InputError(f"the setting {first['loc'][0]} is required")
    cause = first["msg"].removeprefix("Value error, ") + bounds_note(model, first)
    names = first["loc"][1:] if first["loc"][:1] == ("settings",) and first["loc"][1:] else first["loc"]
    return InputError(f"{shown(names[0])}={shown(first['input'])}: {cause}" if names else cause)
