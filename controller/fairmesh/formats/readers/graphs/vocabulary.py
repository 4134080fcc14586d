"""What the names of properties, and the words for states and kinds of link, mean."""

import re
from functools import lru_cache

from fairmesh.formats.importing.found import Medium, State
from fairmesh.formats.readers.graphs.values import words_of

Vocabulary = dict[str, tuple[str, int]]
"""For each spelling, its meaning and its rank. Where an entry has several names for one thing, the lowest rank wins."""


def _vocabulary(**spellings: str) -> Vocabulary:
    return {word: (meaning, rank) for meaning, words in spellings.items() for rank, word in enumerate(words.split())}


NODE_WORDS = _vocabulary(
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
    mac="mac macaddress",
    macs="macs",
    ip="ip ipv4 ipaddress routeraddr",
    own="fairmesh",
    radios="radios",
    weight="weight",
    demand_mbps="demandmbps",
    uplink_mbps="uplinkmbps",
)
LINK_WORDS = _vocabulary(
    a="source from src sourceid fromid fromnode nodea node1 a start sourceaddr sourcemac",
    b="target to dst dest destination targetid toid tonode nodeb node2 b end targetaddr targetmac",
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

_STATES: dict[State, str] = {
    "planned": "planned plan potential proposed reserved building construction future pending interested prospective",
    "offline": "offline down inactive dropped dead disabled disconnected removed decommissioned retired abandoned "
    "cancelled lost off",
    "up": "up online active working testing live installed operational connected ok running on hotspot",
}
_MEDIA: dict[Medium, str] = {
    "tunnel": "vpn tunnel openvpn wireguard zerotier fastd tinc gre vxlan ipsec tunneldigger tun internet",
    "radio": "wifi wi wireless radio wlan wds ap adhoc rf ghz microwave",
    "cable": "cable wired wire ethernet eth lan fiber fibre optical copper dtd",
}
_STATE_OF = {word: state for state, words in _STATES.items() for word in words.split()}
_MEDIUM_OF = {word: medium for medium, words in _MEDIA.items() for word in words.split()}


@lru_cache(maxsize=1024)
def spelling(name: str) -> str:
    """`Node ID`, `node_id` and `nodeId` are spelt alike."""
    return re.sub(r"[\W_]+", "", name.lower())


def state_named(value: object) -> State | None:
    words = words_of(value)
    states = {_STATE_OF.get(word) for word in words}
    if "not" in words and "up" in states:
        return "offline"
    return next((state for state in _STATES if state in states), None)


def medium_named(value: object) -> Medium | None:
    words = words_of(value.lower().replace("l2tp", "vpn")) if isinstance(value, str) else []
    media = {_MEDIUM_OF.get(word) for word in words}
    return next((medium for medium in _MEDIA if medium in media), None)
