"""What a column of a table of links means, by its heading or by its name in --link-columns."""

from typing import NamedTuple

from fairmesh.formats.files.cells import number_readings
from fairmesh.formats.files.source import quoted
from fairmesh.formats.importing.found import Medium
from fairmesh.formats.readers.tables.headings import spellings
from fairmesh.formats.readers.tables.table import Table
from fairmesh_agent.common.errors import suggest

# Where several columns could hold one thing, the earlier word wins.
_WORDS = {
    "from": "from source src sender transmitter origin local lasthop von quelle tx node1 nodea a u 1 start node",
    "to": "to target dst dest destination receiver remote neighbor neighbour peer nach ziel rx node2 nodeb b v 2 end",
    "delivery": "delivery pdr prr reception success df quality lq qualitat",
    "reverse_delivery": "nlq dr",
    "tq": "tq sourcetq",
    "reverse_tq": "targettq",
    "loss": "loss plr per fer errorrate verlust",
    "reverse_loss": "",
    "etx": "etx",
    "rate": "rate bitrate datarate txrate txbitrate phyrate speed",
    "capacity": "capacity throughput goodput bandwidth kapazitat",
    "type": "type medium kind typ technology",
    "status": "status state online active up enabled",
    "condition": "",
    "interference_only": "interferenceonly",
}
_MEANINGS = {word: (field, rank) for field, words in _WORDS.items() for rank, word in enumerate(words.split())}
_MEDIUM_WORDS: dict[Medium, str] = {
    "radio": "radio wireless wifi wlan wds mesh adhoc rf air funk",
    "cable": "cable wired wire ethernet eth lan fiber fibre kabel",
    "tunnel": "tunnel vpn wireguard fastd l2tp gre openvpn vxlan",
}
MEDIA = {word: medium for medium, words in _MEDIUM_WORDS.items() for word in words.split()}
MBPS_PER_UNIT = {
    prefix + unit: mbps
    for prefix, mbps in (("k", 1e-3), ("m", 1.0), ("g", 1e3))
    for unit in ("bps", "bit", "bits", "b", "")
} | {"bps": 1e-6}
_PERCENT = {"pct", "percent", "percentage"}
_REVERSE = {"reverse", "rev", "back", "backward", "return", "ba"}
_PLAIN = {
    "s",
    "in",
    "is",
    "link",
    "edge",
    "packet",
    "frame",
    "ratio",
    "mean",
    "avg",
    "measured",
    "forward",
    "fwd",
    "ab",
}
_AFTERTHOUGHTS = {"node", "id", "name", "mac", "ip", "addr", "address", "host", "router", "site", "rate", "probability"}
_PLACE = "--link-columns"


class LinkHeading(NamedTuple):
    field: str
    rank: int = 0
    is_percent: bool = False
    mbps_per_unit: float = 1.0
    rate_codes: tuple[tuple[str, float], ...] = ()
    """For a column that names rates by codes: each code's pattern, with its Mb/s."""


def parse_link_heading(cell: str) -> LinkHeading | None:
    """Reads `Source node`, `packet_loss (%)`, `reversePDR` and `Rate [kb/s]` alike."""
    for words in spellings(cell):
        unit = next((MBPS_PER_UNIT[word] for word in words[1:] if word in MBPS_PER_UNIT and word != "b"), 1.0)
        units = {word for word in words[1:] if word in MBPS_PER_UNIT and word != "b"}
        core = [word for word in words if word not in _PLAIN | _PERCENT | _REVERSE | units]
        bare = [word for word in core if word not in _AFTERTHOUGHTS]
        if meaning := _MEANINGS.get("".join(core)) or _MEANINGS.get("".join(bare)):
            field, rank = meaning
            if _REVERSE.intersection(words) and (field := f"reverse_{field}") not in _WORDS:
                return None
            return LinkHeading(field, rank, "%" in cell or bool(_PERCENT.intersection(words)), unit)
    return None


def named_headings(table: Table, link_columns: str) -> list[LinkHeading | None]:
    headings: list[LinkHeading | None] = []
    for name, _, codes in (part.strip().partition(":") for part in link_columns.split(",")):
        # No heading means a condition: a column called so may as well hold the weather.
        heading = LinkHeading(name) if name == "condition" else parse_link_heading(name)
        if heading is None and name not in ("", "-"):
            raise table.source.error(f"unknown column {quoted(name)}; {suggest(name, _WORDS)}", place=_PLACE)
        if codes:
            if heading is None or heading.field != "rate":
                raise table.source.error(f"only rate takes codes, and {quoted(name)} does not", place=_PLACE)
            heading = heading._replace(rate_codes=tuple(_rate_code(table, code) for code in codes.split("/")))
        headings.append(heading)
    fields = [heading.field for heading in headings if heading]
    if len(set(fields)) < len(fields) or not {"from", "to"} <= set(fields):
        raise table.source.error("name from and to, and nothing twice", place=_PLACE)
    return headings


def _rate_code(table: Table, text: str) -> tuple[str, float]:
    pattern, _, rate = text.rpartition("=")
    mbps = number_readings(rate.strip()).get("point", 0)
    if not pattern or not 0 < mbps < float("inf"):
        cause = f"{quoted(text)} must be a value and its Mb/s, as in rate:slow=1/fast=5.5"
        raise table.source.error(cause, place=_PLACE)
    return pattern.strip(), mbps
