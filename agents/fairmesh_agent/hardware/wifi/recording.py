"""Parses saved output of `iw reg get`, `iw dev NAME survey dump` and `iw event`, in any mixture."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.text import NotTextError, decode_text
from fairmesh_agent.hardware.frequencies import Range, Ranges
from fairmesh_agent.hardware.wifi.rules import WIDTH_MHZ, Rule, SurveyCounters
from fairmesh_agent.protocol.messages import Band

MAX_FILE_BYTES = 2**20
_MAX_RULES = 1000

_NUMBER = r"\d{1,9}(?:\.\d{1,9})?"
_COUNTRY = re.compile(r"country \w\w:")
_RULE = re.compile(
    rf"\(({_NUMBER}) - ({_NUMBER}) @ ({_NUMBER})\), \([^,()]+, (-?{_NUMBER})\)(?:, \([^()]+\))?((?:, [\w-]+)*)"
)
_SURVEY = "Survey data from"
_FREQUENCY = re.compile(rf"({_NUMBER}) MHz( \[in use\])?")
_TIME, _LEVEL = re.compile(r"(\d{1,20}) ms"), re.compile(r"(-?\d{1,3}) dBm")
_COUNTERS = {
    "channel active time": ("active_ms", _TIME),
    "channel busy time": ("busy_ms", _TIME),
    "channel transmit time": ("transmit_ms", _TIME),
    "noise": ("noise_dbm", _LEVEL),
}
_OTHER_COUNTER = re.compile(r"[\w ]+: -?\d+ \w+")
_DOMAIN_OWNER = re.compile(r"global|phy#\d+( \(self-managed\))?")
_EVENT = re.compile(r"phy #\d+\)?: (.*)")
_RADAR_EVENT = re.compile(rf"({_NUMBER}) MHz: (radar detected|NOP finished|CAC finished|PRE-CAC expired)")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_PROMPT = re.compile(r"[$#] (sudo )?iw ")


class IwRecording:
    """The state at the end of the files, which are read in their order."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.surveys: dict[tuple[str, float], SurveyCounters] = {}
        """The counters, by interface and centre in MHz."""
        self.radar: set[Range] = set()
        self.domains: list[list[tuple[Range, Rule]]] = []
        self._checked: set[Range] = set()
        self._rule_count = 0
        for path in paths:
            self._read(path)

    def rules(self, band: Band) -> list[Rule]:
        """Return the band's rule in each regulatory domain: the machine's, and those of self-managed cards."""
        checked = Ranges(self._checked).hold(band)
        return [_rule_in(domain, band)._replace(checked=checked) for domain in self.domains]

    def _read(self, path: Path) -> None:
        self._interface: str | None = None
        self._mhz: float | None = None
        self._domain: list[tuple[Range, Rule]] | None = None
        lines = _lines(path)
        if not any(map(_is_iw_line, lines)):
            raise InputError(f"{path} holds no output of `iw reg get`, `iw dev NAME survey dump` or `iw event`")
        for number, line in enumerate(lines, 1):
            try:
                self._take(line)
            except InputError as error:
                raise InputError(f"{path}, line {number}: {error}: {line[:80]!r}") from None

    def _take(self, line: str) -> None:
        if not line or line.startswith("#") or _DOMAIN_OWNER.fullmatch(line) or _PROMPT.search(line):
            return
        if event := _EVENT.search(line):
            self._take_event(event[1])
        elif line.startswith(_SURVEY):
            self._interface, self._mhz, self._domain = line.removeprefix(_SURVEY), None, None
        elif _COUNTRY.match(line):
            self._interface, self._domain = None, []
            self.domains.append(self._domain)
            self._rule_count += 1
        elif self._domain is not None:
            self._domain.append(_parse_rule(line))
            self._rule_count += 1
        elif self._interface is not None:
            self._take_counter(self._interface, line)
        elif "regulatory domain change" not in line:
            raise InputError("not a line that iw prints here")
        if self._rule_count > _MAX_RULES:
            raise InputError(f"more than the limit of {_MAX_RULES} regulatory rules")

    def _take_event(self, text: str) -> None:
        """Apply a radar event. Other events are skipped, unless they might be about radar."""
        self._interface = self._domain = None
        if not (event := _RADAR_EVENT.fullmatch(text)):
            if "radar" in text.lower() or re.fullmatch(r"[\d.]+( M.{0,3}| MHz: r.*)?", text):
                raise InputError("expected a radar event such as '5280 MHz: radar detected'")
            return
        span = Range.around(float(event[1]), WIDTH_MHZ)
        (self._checked.add if event[2] == "CAC finished" else self._checked.discard)(span)
        if event[2] == "radar detected":
            self.radar.add(span)
        elif event[2] == "NOP finished":
            self.radar.discard(span)

    def _take_counter(self, interface: str, line: str) -> None:
        label, _, value = line.partition(": ")
        if label == "frequency" and (frequency := _FREQUENCY.fullmatch(value)):
            self._mhz = float(frequency[1])
            self.surveys[interface, self._mhz] = SurveyCounters()
        elif self._mhz is None:
            raise InputError("expected a line such as 'frequency: 2412 MHz'")
        elif label in _COUNTERS and (figure := _COUNTERS[label][1].fullmatch(value)):
            key = (interface, self._mhz)
            self.surveys[key] = self.surveys[key]._replace(**{_COUNTERS[label][0]: int(figure[1])})
        elif label in (*_COUNTERS, "frequency") or not _OTHER_COUNTER.fullmatch(line):
            raise InputError("expected a line such as 'channel busy time: 8 ms' or 'noise: -92 dBm'")


def is_from_iw(path: Path) -> bool:
    """Recognise iw's output by its first lines. A pipe is left unread for other readers."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(4096).replace(b"\0", b"").decode("ascii", errors="ignore")
    except OSError:
        return False
    return any(_is_iw_line(" ".join(line.split())) for line in _COLOUR.sub("", start).splitlines())


def _is_iw_line(line: str) -> bool:
    return bool(line.startswith(_SURVEY) or _COUNTRY.match(line) or _EVENT.search(line))


def _lines(path: Path) -> list[str]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file")
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MB")
        return [" ".join(line.split()) for line in _COLOUR.sub("", decode_text(content)[0]).split("\n")]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except NotTextError as error:
        raise InputError(f"{path} {error}") from None


def _parse_rule(line: str) -> tuple[Range, Rule]:
    if not (match := _RULE.fullmatch(line)) or float(match[1]) >= float(match[2]):
        raise InputError("expected a rule such as '(2400 - 2472 @ 40), (N/A, 30), (N/A)'")
    flags = set(match[5].split(", "))
    return Range(float(match[1]), float(match[2])), Rule(
        max_power_dbm=float(match[4]),
        max_width_mhz=math.inf if "AUTO-BW" in flags else float(match[3]),
        no_ir=not flags.isdisjoint({"NO-IR", "PASSIVE-SCAN", "NO-IBSS"}),
        no_ofdm="NO-OFDM" in flags,
        indoor_only="NO-OUTDOOR" in flags,
        dfs="DFS" in flags,
    )


def _rule_in(domain: Sequence[tuple[Range, Rule]], band: Band) -> Rule:
    """Return the first rule that holds the whole band. A band across several rules gets all their limits."""
    touched = [(span, rule) for span, rule in domain if span.overlaps(band)]
    for span, rule in touched:
        if Ranges([span]).hold(band):
            return rule
    if not Ranges(span for span, _ in touched).hold(band):
        return Rule(0, 0, disabled=True)
    powers_dbm, widths_mhz, *flags = zip(*(rule for _, rule in touched), strict=True)
    return Rule(min(powers_dbm), min(widths_mhz), *map(any, flags))
