"""Parses saved output of `iw reg get`, `iw dev NAME survey dump` and `iw event`, in any mixture."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.terminal import TerminalLine, terminal_lines
from fairmesh_agent.common.text import NotTextError
from fairmesh_agent.hardware.frequencies import Range, Ranges
from fairmesh_agent.hardware.wifi.rules import WIDTH_MHZ, Rule, SurveyCounters
from fairmesh_agent.protocol.messages import Band

MAX_FILE_BYTES = 2**20
_MAX_RULES = 1000

_NUMBER = r"\d{1,9}(?:\.\d{1,9})?"
_COUNTRY = re.compile(r"country (\w\w):")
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
_DOMAIN_OWNER = re.compile(r"global|phy#(\d+)( \(self-managed\))?")
_EVENT = re.compile(r"phy #(\d+)\)?: (.*)")
_RADAR_EVENT = re.compile(rf"({_NUMBER}) MHz: (radar detected|NOP finished|CAC finished|PRE-CAC expired)")
_OTHER_OUTPUT = re.compile(
    r"[Ww]iphy (?:phy)?(\d+)|Wiphy \S+|(?:Unnamed/non-netdev i|I)nterface(?: \S+)?|Band \d:"
    r"|\* [\d.]+ MHz \[\d+\].*|Not connected\.|Usage: iw .*"
    r"|(?:BSS|Station|Connected to) (?:\w\w:){5}.*|command failed: .*|nl80211 not found\."
)
"""How the output of iw's other commands begins: list, dev, info, scan, link and station."""
_IW_COMMAND = re.compile(r"\biw ")
_SWEEP_LINE = re.compile(r"\d{4}-\d\d-\d\d[,;] ?\d\d:")
_SAMPLE_BYTES = 2**15


class _Domain(NamedTuple):
    owner: str
    country: str
    rules: list[tuple[Range, Rule]]


class IwRecording:
    """The state at the end of the files, which are read in their order."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.surveys: dict[tuple[str, float], SurveyCounters] = {}
        """The counters, by interface and centre in MHz."""
        self.radar: set[Range] = set()
        self._domains: list[_Domain] = []
        self._outdated = 0
        """How many of the domains were printed before an `iw reg set`."""
        self._cards: set[str] = set()
        self._self_managed: set[str] = set()
        self._checked: set[Range] = set()
        self._rule_count = 0
        for path in paths:
            self._read(path)

    def rules(self, band: Band) -> list[tuple[str, Rule]]:
        """Return the name of each regulatory domain that binds a card, and the band's rule in it.

        The kernel does not apply the global domain to a self-managed card, so it counts only if the text names another.
        """
        checked = Ranges(self._checked).hold(band)
        reprinted = {domain.owner for domain in self._domains[self._outdated :]}
        domains = [one for n, one in enumerate(self._domains) if n >= self._outdated or one.owner not in reprinted]
        if self._cards and self._cards <= self._self_managed:
            domains = [domain for domain in domains if domain.owner != "global"]
        return [
            (f"{owner}, country {country}", _rule_in(rules, band)._replace(checked=checked))
            for owner, country, rules in domains
        ]

    def _read(self, path: Path) -> None:
        self._interface: str | None = None
        self._mhz: float | None = None
        self._domain: list[tuple[Range, Rule]] | None = None
        self._owner: re.Match[str] | None = None
        self._is_ours = False
        """Whether the last heading or command was one whose every line must be understood."""
        lines, command = _lines(path), None
        if not any(_is_iw_line(line.text) for line in lines):
            raise InputError(f"{path} holds no output of `iw reg get`, `iw dev NAME survey dump` or `iw event`")
        for number, line, typed in lines:
            if typed is not None and typed != command:
                self._take_command(command := typed)
            try:
                self._take(line)
            except InputError as error:
                # What other commands print is passed over, but never a damaged counter or radar event.
                is_damaged = "MHz: rad" in line or (self._interface and line.startswith((*_COUNTERS, "frequency")))
                if self._is_ours or is_damaged or (command is None and _RULE.fullmatch(line)):
                    raise InputError(f"{path}, line {number}: {error}: {line[:80]!r}") from None

    def _take_command(self, command: str) -> None:
        self._is_ours = False
        if _IW_COMMAND.search(command) or "|" in command:  # anything else may be a comment within a table
            self._interface = self._domain = None
        if "iw reg set" in command:
            self._outdated = len(self._domains)

    def _take(self, line: str) -> None:
        if not line or line.startswith("#"):
            return
        self._is_ours |= _is_iw_line(line)
        if event := _EVENT.search(line):
            self._cards.add(event[1])
            self._take_event(event[2])
        elif line.startswith(_SURVEY):
            self._interface, self._mhz, self._domain = line.removeprefix(_SURVEY), None, None
        elif owner := _DOMAIN_OWNER.fullmatch(line):
            self._owner = owner
            self._cards.update(filter(None, [owner[1]]))
        elif country := _COUNTRY.match(line):
            owner, self._owner, self._interface, self._domain = self._owner, None, None, []
            if owner and owner[2]:
                self._self_managed.add(owner[1])
            self._domains.append(_Domain(owner[0] if owner else "the machine", country[1], self._domain))
            self._rule_count += 1
        elif other := _OTHER_OUTPUT.fullmatch(line):
            self._interface, self._domain, self._is_ours = None, None, False
            self._cards.update(filter(None, [other[1]]))
        elif self._domain is not None:
            self._domain.append(_parse_rule(line))
            self._rule_count += 1
        elif self._interface is not None:
            self._take_counter(self._interface, line)
        elif "regulatory domain change" not in line:
            raise InputError("not a line that iw prints here")
        if self._rule_count > _MAX_RULES:
            self._is_ours = True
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
            start = file.read(_SAMPLE_BYTES).replace(b"\0", b"").decode(errors="ignore")
        lines = _printed(start.encode())
    except (OSError, NotTextError):
        return False
    if any(_is_iw_line(line.text) for line in lines):
        return True
    has_other = any(_OTHER_OUTPUT.fullmatch(text) or _IW_COMMAND.search(typed or "") for _, text, typed in lines)
    return has_other and not any(_SWEEP_LINE.search(line.text) for line in lines)


def _is_iw_line(line: str) -> bool:
    return bool(line.startswith(_SURVEY) or _COUNTRY.match(line) or _EVENT.search(line))


def _printed(content: bytes) -> list[TerminalLine]:
    return [line._replace(text=" ".join(line.text.split())) for line in terminal_lines(content, _is_iw_line)]


def _lines(path: Path) -> list[TerminalLine]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file")
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MB")
        return _printed(content)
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
