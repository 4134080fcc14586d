"""Radio drivers, sensors, firmware profiles, Linux Wi-Fi and the `doctor` checks."""

from fairmesh_agent.common.errors import InputError


def check_number(name: str, value: object, low: float, high: float) -> float:
    """Return a setting as a float, or raise InputError."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise InputError(f"{name} must be a number from {low:.10g} to {high:.10g}, not {value!r:.80}")
    return float(value)
