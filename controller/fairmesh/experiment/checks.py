"""Checks of the arguments that no model's field covers."""

import math
from numbers import Integral, Real

from fairmesh_agent.common.errors import InputError


def whole(name: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    span = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
    raise InputError(f"{name} must be a whole number {span}, not {value!r}")


def positive(name: str, value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf:
        return float(value)
    raise InputError(f"{name} must be a number above 0, not {value!r}")
