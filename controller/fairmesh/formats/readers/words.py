"""What people's words mean in a file of any format: a link's medium, a state, a role and a name."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise

from fairmesh.formats.files.cells import is_blank
from fairmesh.formats.readers import Medium, State

_MAX_PHRASE_LENGTH = 100
_WORD = re.compile(r"[a-z]+")
_WORDS_WITH_DIGITS = {"l2tp": " vpn ", "802.11": " wifi ", "80211": " wifi ", "802.15": " radio ", "802.3": " eth "}
_INTERFACES = {re.compile(r"\ben[ops]\d|\benx[0-9a-f]{12}"): " eth ", re.compile(r"\b(?:ath|wl[ops]?)\d"): " wifi "}

# In both tables the earlier row wins, so "wireless LAN" is radio, "VPN over wifi" a tunnel and "mesh on LAN" a cable.
_STATES: dict[State, str] = {
    "planned": "planned plan potential proposed reserved building construction future pending interested prospective "
    "projected geplant",
    "offline": "offline down inactive dropped dead disabled disconnected removed decommissioned retired abandoned "
    "cancelled lost off broken absent suspected inaktiv",
    "up": "up online active working testing live installed operational connected ok running on hotspot enabled "
    "alive busy aktiv",
}
_MEDIA: tuple[tuple[Medium, str], ...] = (
    (
        "tunnel",
        "vpn tunnel tun tap vtun openvpn ovpn wireguard wg zerotier tailscale fastd tinc gre gretap vxlan ipsec ipip "
        "eoip pptp tunneldigger bbbdigger wgc meshvpn internet supernode",
    ),
    ("radio", "wifi wi wireless radio wlan wds ap adhoc rf ghz microwave funk richtfunk"),
    (
        "cable",
        "cable cabled wired wire ethernet ether eth lan vlan fiber fibre fibra optical copper coax utp sfp powerline "
        "dtd dtdlink xlink kabel glasfaser lwl cavo",
    ),
    ("radio", "mesh air ibss ptp ptmp"),
)
STATES = {word: state for state, words in _STATES.items() for word in words.split()}
MEDIA = {word: medium for medium, words in _MEDIA for word in words.split()}
INFINITE = ("inf", "infinite", "infinity", "\N{INFINITY}")

_ALSO_NAMES = ("NA", "Na", "Nan", "Nil")
_WHOLE_ID = re.compile(r"(0|[1-9]\d*+)[.,]0++")
_FRACTIONAL_ID = re.compile(r"\d++[.,]0*+[1-9]\d*+")


def words_of(value: object) -> list[str]:
    text = value[:_MAX_PHRASE_LENGTH] if isinstance(value, str) else ""
    return _WORD.findall(unicodedata.normalize("NFKC", text).lower())


def state_named(value: object) -> State | None:
    words = words_of(value)
    states = {STATES.get(word) for word in words}
    if "not" in words and "up" in states:
        return "offline"
    return next((state for state in _STATES if state in states), None)


def medium_named(value: object) -> Medium | None:
    """Read `DtD`, `Wi-Fi 5 GHz`, `Tunnels` and an interface's name such as `eth0` alike."""
    return _medium_in(value[:_MAX_PHRASE_LENGTH].lower()) if isinstance(value, str) else None


@lru_cache(maxsize=1024)
def _medium_in(text: str) -> Medium | None:
    for written, word in _WORDS_WITH_DIGITS.items():
        text = text.replace(written, word)
    for pattern, word in _INTERFACES.items():
        text = pattern.sub(word, text)
    words = words_of(text)
    found = {*words, *map("".join, pairwise(words)), *(word.removesuffix("s") for word in words)}
    return next((medium for medium, known in _MEDIA if not found.isdisjoint(known.split())), None)


def stated_medium(kind: object, status: object, vpn: bool | None, wireless: bool | None) -> Medium | None:
    """Tell a link's medium from all that may state it. NYC Mesh has `vpn` and `fiber` among its statuses."""
    named = "tunnel" if vpn else medium_named(status if kind is None else kind)
    return named or (None if wireless is None else "radio" if wireless else "cable")


def is_gateway_role(value: object) -> bool:
    return words_of(value) in (["gateway"], ["gw"])


def is_no_name(text: str) -> bool:
    """Whether a label or a link's end says "no value". A few such words are as likely to be what a place is called."""
    return is_blank(text) and text not in _ALSO_NAMES


def has_dotted_ids(ids: Iterable[str]) -> bool:
    """Whether ids such as 2.1 occur. If so, the id 2.0 is not just 2 written as a float."""
    return any(map(_FRACTIONAL_ID.fullmatch, ids))


def whole_id(text: str) -> str:
    """Data frames write the id 5 as 5.0."""
    return whole[1] if (whole := _WHOLE_ID.fullmatch(text)) else text
