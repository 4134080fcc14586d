"""The checks that `doctor` runs on a node. None reports to the controller, and only those in `pair` transmit."""

from typing import Literal, NamedTuple, get_args

_Verdict = Literal["ok", "warning", "failed", "skipped"]
VERDICTS: tuple[_Verdict, ...] = get_args(_Verdict)


class Finding(NamedTuple):
    check: str
    verdict: _Verdict
    detail: str
    fix: str | None = None
    figures: dict[str, float] | None = None
