"""The user's options for importing a mesh."""

from dataclasses import dataclass
from typing import Literal

from fairmesh_agent.common.errors import InputError, suggest

Cables = Literal["wire", "radio"]

MIN_DELIVERY = 0.1
_KEEPABLE = ("offline", "planned")


@dataclass(frozen=True)
class Choices:
    gateways: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    cables: Cables = "wire"
    min_delivery: float = MIN_DELIVERY
    links_unknown: bool = False

    def __post_init__(self) -> None:
        for state in self.keep:
            if state not in _KEEPABLE:
                raise InputError(f"--keep: there is no state {state!r}; {suggest(state, _KEEPABLE)}")
        if self.cables not in ("wire", "radio"):
            raise InputError(f"--cables: must be wire or radio, not {self.cables!r}")
        if not 0 <= self.min_delivery < 1:
            raise InputError(f"--min-delivery: must be at least 0 and less than 1, not {self.min_delivery:g}")
