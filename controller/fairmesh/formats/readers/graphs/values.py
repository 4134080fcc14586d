"""Interpret the values and property names that other tools write. A value of the wrong kind gives None."""

import math
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

from fairmesh.formats.files.cells import is_blank, parse_degrees, parse_yes
from fairmesh.formats.files.limits import MAX_ID_LENGTH, MAX_WHOLE_NUMBER
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.readers.words import medium_named as medium_named
from fairmesh.formats.readers.words import words_of as words_of

_MAX_SHORT_LENGTH = 100


def is_missing(value: object) -> bool:
    """Data frames write a missing number as NaN."""
    if isinstance(value, str):
        return is_blank(value.strip())
    if isinstance(value, float):
        return math.isnan(value)
    return value is None or (isinstance(value, dict | list) and not value)


def as_id(value: object) -> str | None:
    """5, 5.0 and "5" are one id, and "007" is another."""
    if isinstance(value, str):
        # A name that long is refused later, and composing it could take quadratic time.
        return (value.strip() if value.isascii() or len(value) > 2 * MAX_ID_LENGTH else _composed(value)) or None
    if isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) < 10**_MAX_SHORT_LENGTH:
        return str(int(value))
    if (number := as_number(value)) is None:
        return None
    return str(int(number)) if number.is_integer() and abs(number) <= MAX_WHOLE_NUMBER else repr(number)


def _composed(text: str) -> str:
    """Normalise as a keyboard would type it: macOS stores accents apart, and web pages have no-break spaces."""
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode()).replace("\xa0", " ").strip()


def as_ids(value: object) -> list[str]:
    """Read ids from a list, or from text with commas or spaces between them."""
    items = re.split(r"[,;\s]+", value) if isinstance(value, str) else value if isinstance(value, list) else [value]
    return [text for item in items if (text := as_id(item)) and not is_blank(text)]


def as_number(value: object) -> float | None:
    """Read a finite number. These formats have no thousands separator, so a comma is a decimal mark."""
    if isinstance(value, str):
        value = value.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    elif isinstance(value, bool) or not isinstance(value, float | int | Real):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def as_degrees(value: object, hemispheres: str) -> float | None:
    number = as_number(value)
    if number is None and isinstance(value, str) and len(value) <= _MAX_SHORT_LENGTH:
        return as_number(parse_degrees(value.strip(), hemispheres))
    return number


def as_flag(value: object) -> bool | None:
    if isinstance(value, str):
        return parse_yes(value.strip())
    if isinstance(value, bool):
        return value
    return {0.0: False, 1.0: True}.get(number) if (number := as_number(value)) is not None else None


def as_object(value: object) -> Mapping[Any, Any]:
    return value if isinstance(value, dict) else {}


def as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def type_of(data: Mapping[Any, Any]) -> str:
    return "".join(words_of(data.get("type")))


def shown(value: object) -> str:
    """Describe a value briefly, whatever its size."""
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, bool | float):
        return str(value).lower()
    return as_id(value) or ("a list" if isinstance(value, list | tuple) else "null" if value is None else "an object")


Vocabulary = dict[str, tuple[str, int]]
"""For each spelling, its meaning and its rank. Where an entry has several names for one thing, the lowest rank wins."""


def vocabulary(**spellings: str) -> Vocabulary:
    return {word: (meaning, rank) for meaning, words in spellings.items() for rank, word in enumerate(words.split())}


NODE_WORDS = vocabulary(
    id="id nodeid",
    label="label name hostname title nodename",
    lat="lat latitude latitud latitudine",
    lon="lon lng long longitude longitud longitudine",
    altitude="alt altitude elevation elev ele",
    x="x xm",
    y="y ym",
    z="z zm",
    location="location position coords geo geolocation gps latlng latlon",
    coordinates="coordinates geometry lonlat lnglat",
    pos="pos",
    gateway="isgateway gateway gw isgw",
    role="role type nodetype kind",
    online="isonline online active isactive",
    planned="planned isplanned",
    status="status state nodestatus",
    addresses="localaddresses aliases",
    other_addresses="addresses",
    host="networkaddress",
    mac="mac macaddress",
    macs="macs",
    ip="ip ipv4 ipaddress routeraddr",
    fairmesh="fairmesh",
    radios="radios",
    weight="weight",
    demand_mbps="demandmbps",
    uplink_mbps="uplinkmbps",
)
LINK_WORDS = vocabulary(
    fairmesh="fairmesh",
    a="source from src sourceid fromid fromnode nodea node1 a start sourceaddr sourcemac sender u",
    b="target to dst dest destination targetid toid tonode nodeb node2 b end targetaddr targetmac receiver v",
    medium="medium linktype type kind technology",
    vpn="vpn isvpn tunnel",
    wireless="wireless iswireless",
    online="isonline online active isactive",
    planned="planned isplanned",
    status="status linkstatus state",
    cost="cost weight metric",
    cost_text="costtext",
    etx="etx",
    delivery="delivery deliveryratio pdr prr sourcetq nlq neighborlinkquality",
    reverse_delivery="reversedelivery targettq",
    lq="lq linkquality quality",
    tq="tq",
    rate_mbps="ratembps bitratembps",
    capacity_mbps="capacitymbps bandwidthmbps throughputmbps mbps",
    capacity="capacity bandwidth throughput",
    interference_only="interferenceonly",
)


@lru_cache(maxsize=1024)
def spelling(name: str) -> str:
    """`Node ID`, `node_id` and `nodeId` are spelt alike."""
    return re.sub(r"[\W_]+", "", name.lower())
