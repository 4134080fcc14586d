"""Interpret the column headings of node tables and link tables."""

import re
import unicodedata
from typing import NamedTuple

from fairmesh.formats.files.cells import number_readings
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.readers.graphs.values import vocabulary
from fairmesh.formats.readers.tables.table import InputTable
from fairmesh_agent.common.errors import suggest

# Where several columns could hold one field, the earlier word wins.
_NODE_WORDS = {
    "id": "id nodeid identifier name nodename hostname host node router station site ap mac macaddress label "
    "nom nombre nome knoten number nr no",
    "lat": "lat latitude latitud latitudine breite breitengrad",
    "lon": "lon long lng longitude longitud longitudine lange laenge langengrad laengengrad",
    "x": "x east easting xpos posx xcoord",
    "y": "y north northing ypos posy ycoord",
    "z": "z alt altitude height elevation elev ele hohe hoehe zpos posz zcoord",
    "gateway": "gateway gw gateways",
    "label": "displayname title",
    "alias": "alias aliases ip ips ipv4 ipv6 ipaddress ipaddresses ipaddr macs macaddresses addresses",
    "status": "status state online isonline active up enabled zustand",
    "role": "role type kind",
    "radios": "radios radiocount nradios",
    "weight": "weight",
    "demand_mbps": "demandmbps",
    "uplink_mbps": "uplinkmbps",
}
_ADDRESS_WORDS = ("mac", "macaddress")
_NAME_WORDS = ("name", "nodename", "hostname", "host", "label", "nom", "nombre", "nome")
FIELDS = tuple(_NODE_WORDS)
_NODE_MEANINGS = vocabulary(**_NODE_WORDS)

_METRES_PER_UNIT = {"km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048}
_METRES_PER_UNIT |= dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0)
_FILLER = re.compile(
    r"node|router|site|station|device|ap|gps|geo|wgs|84|utm|pos|position|location|coord|coordinates?"
    r"|deg|degrees?|decimal|dd|n|e|in|is|of|num|number|count"
)
_MAX_HEADING_LENGTH = 60
_LINK_WORDS = {
    "from": "from source src sender transmitter origin local lasthop von quelle tx node1 nodea a u 1 start node "
    "origen origine",
    "to": "to target dst dest destination receiver remote neighbor neighbour peer nach ziel rx node2 nodeb b v 2 end "
    "destino destinazione nachbar",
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
    "vpn": "vpn tunnel",
    "wireless": "wireless",
    "status": "status state online active up enabled",
    "condition": "",
    "interference_only": "interferenceonly",
}
_LINK_MEANINGS = vocabulary(**_LINK_WORDS)
_SIGNAL_WORDS = {
    "signal": "rssi rss signal signalstrength signallevel sig strength rxpower receivedpower rxsignal rxlevel rsl "
    "receivedsignal receivedsignalstrength rxrssi pegel signalstarke signalstaerke",
    "reverse_signal": "",
    "snr": "snr signaltonoise",
    "noise": "noise noisefloor noiselevel nf rauschen",
    "channel": "channel chan ch kanal",
}
_SIGNAL_MEANINGS = vocabulary(**_SIGNAL_WORDS)
_SIGNAL_FILLERS = {"db", "dbm", "average", "median", "number", "no", "id"}
MBPS_PER_UNIT = {
    prefix + unit: mbps
    for prefix, mbps in (("k", 1e-3), ("m", 1.0), ("g", 1e3))
    for unit in ("bps", "bit", "bits", "b", "")
} | {"bps": 1e-6}
_PERCENT = {"pct", "percent", "percentage"}
_REVERSE = {"reverse", "rev", "back", "backward", "return", "ba"}
_PLAIN_WORDS = "s in is link edge packet frame ratio mean avg measured forward fwd ab"
_IGNORED = {*_PLAIN_WORDS.split(), *_PERCENT, *_REVERSE}
_QUALIFIERS = {"node", "id", "name", "mac", "ip", "addr", "address", "host", "router", "site", "rate", "probability"}
_PLACE = "--link-columns"


class Heading(NamedTuple):
    field: str
    rank: int = 0
    metres_per_unit: float = 1.0

    def beside_the_id(self) -> "Heading | None":
        """Return what this column holds if another column is the id."""
        word = _NODE_WORDS["id"].split()[self.rank]
        return Heading("alias") if word in _ADDRESS_WORDS else Heading("label") if word in _NAME_WORDS else None


def spellings(cell: str) -> list[list[str]]:
    """Split a heading into lower-case words, once as written and once with camelCase separated."""
    if len(cell) > _MAX_HEADING_LENGTH:
        return []
    plain = unicodedata.normalize("NFKD", cell).encode("ascii", "ignore").decode()
    return [re.findall(r"[a-z]+|\d+", text.lower()) for text in (plain, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain))]


def states_metres(cell: str) -> bool:
    """Whether a coordinate's heading rules out degrees, as `x (m)` and `easting` do."""
    return any(word in _METRES_PER_UNIT or word in ("easting", "utm") for words in spellings(cell) for word in words)


def parse_heading(cell: str) -> Heading | None:
    """Read `Node ID`, `LATITUDE (deg)`, `isGateway` and `x_km` alike; None for a heading of something else."""
    for words in spellings(cell):
        scale = next((_METRES_PER_UNIT[word] for word in words if word in _METRES_PER_UNIT), 1.0)
        core = [word for word in words if word not in _METRES_PER_UNIT and not _FILLER.fullmatch(word)]
        whole = "".join(words)
        for spelling in (whole, "".join(core), whole.removeprefix("is")):
            if meaning := _NODE_MEANINGS.get(spelling):
                return Heading(*meaning, scale)
    return None


class LinkHeading(NamedTuple):
    field: str
    rank: int = 0
    is_percent: bool = False
    mbps_per_unit: float = 1.0
    rate_codes: tuple[tuple[str, float], ...] = ()
    """For a column that names rates by codes: each code's pattern, with its Mb/s."""


def parse_link_heading(cell: str) -> LinkHeading | None:
    """Read `Source node`, `packet_loss (%)`, `reversePDR` and `Rate [kb/s]` alike."""
    for words in spellings(cell):
        units = [word for word in words[1:] if word in MBPS_PER_UNIT and word != "b"]
        unit = MBPS_PER_UNIT[units[0]] if units else 1.0
        core = [word for word in words if word not in _IGNORED and word not in units]
        bare = [word for word in core if word not in _QUALIFIERS]
        if meaning := _LINK_MEANINGS.get("".join(core)) or _LINK_MEANINGS.get("".join(bare)):
            field, rank = meaning
            if _REVERSE.intersection(words) and (field := f"reverse_{field}") not in _LINK_WORDS:
                return None
            return LinkHeading(field, rank, "%" in cell or bool(_PERCENT.intersection(words)), unit)
    return None


def parse_signal_heading(cell: str) -> LinkHeading | None:
    """Read `mean_rssi`, `Signal (dBm)` and `dbm` alike. Such columns are looked for only with --signals."""
    for words in spellings(cell):
        core = "".join(word for word in words if word not in _IGNORED and word not in _SIGNAL_FILLERS)
        if meaning := _SIGNAL_MEANINGS.get(core or "signal" * ("dbm" in words)):
            field, rank = meaning
            if _REVERSE.intersection(words) and (field := f"reverse_{field}") not in _SIGNAL_WORDS:
                return None
            return LinkHeading(field, rank, "%" in cell or bool(_PERCENT.intersection(words)))
    return None


def named_headings(table: InputTable, link_columns: str, signals: bool = True) -> list[LinkHeading | None]:
    headings: list[LinkHeading | None] = []
    for name, _, codes in (part.strip().partition(":") for part in link_columns.split(",")):
        # Only the flag can name a condition, since a column with that heading may hold the weather.
        heading = LinkHeading(name) if name == "condition" else parse_link_heading(name)
        if heading is None and (heading := parse_signal_heading(name)) and not signals:
            raise table.source.error(f"the column {quoted(name)} is read only with --signals", place=_PLACE)
        if heading is None and name not in ("", "-"):
            known = _LINK_WORDS | _SIGNAL_WORDS if signals else _LINK_WORDS
            raise table.source.error(f"unknown column {quoted(name)}; {suggest(name, known)}", place=_PLACE)
        if codes:
            if heading is None or heading.field != "rate":
                raise table.source.error(f"only rate takes codes, and {quoted(name)} does not", place=_PLACE)
            heading = heading._replace(rate_codes=tuple(_rate_code(table, code) for code in codes.split("/")))
        headings.append(heading)
    fields = [heading.field for heading in headings if heading]
    if len(set(fields)) < len(fields) or not {"from", "to"} <= set(fields):
        raise table.source.error("name from and to, and nothing twice", place=_PLACE)
    return headings


def _rate_code(table: InputTable, text: str) -> tuple[str, float]:
    pattern, _, rate = text.rpartition("=")
    mbps = number_readings(rate.strip()).get("point", 0)
    if not pattern or not 0 < mbps < float("inf"):
        cause = f"{quoted(text)} must be a value and its Mb/s, as in rate:slow=1/fast=5.5"
        raise table.source.error(cause, place=_PLACE)
    return pattern.strip(), mbps
