"""The checks that `doctor` runs on a node. None of them transmits, or reports to the controller."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    check: str
    verdict: Literal["ok", "warning", "failed", "skipped"]
    detail: str
    fix: str | None = None
    figures: dict[str, float] | None = None
