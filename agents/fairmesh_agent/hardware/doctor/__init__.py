"""Checks of a node before its agent runs. None of them transmits, or speaks for the node."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    check: str
    verdict: Literal["ok", "warning", "failed", "skipped"]
    detail: str
    fix: str | None = None
    figures: dict[str, float] | None = None
