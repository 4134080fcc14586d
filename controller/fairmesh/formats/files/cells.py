"""Parse numbers, angles and yes or no, as people type them into a table.

Keep a spreadsheet from running or converting text in a CSV file. A leading ' does that; quotes do not.
"""

import re
from typing import Literal

DecimalMark = Literal["point", "comma"]

_YES = {"yes", "y", "x", "true", "t", "1", "on", "gateway", "gw", "ja", "wahr", "oui", "vrai", "si", "sí"}
_NO = {"no", "n", "false", "f", "0", "off", "nein", "falsch", "non", "faux"}
_BLANK = {"", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", "??", "???", "n/a", "n.a.", "k.a.", "unknown", "tbd"}
# As spreadsheets, databases, R, pandas and other programs write it.
_BLANK |= {"#n/a", "#na", "#nv", "na", "<na>", "nan", "-nan", "null", "(null)", "<null>", "\\n", "none", "(none)"}
_BLANK |= {"nil", "<nil>", "undefined"}
_WHOLE_FLAG = re.compile(r"(?<=^[01])[.,]0*(?:e[+-]?0+)?$")

_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{MASCULINE ORDINAL INDICATOR}": "°"})
_TYPOGRAPHY |= {full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF01, 0xFF5F)}
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")
_NUMBER: dict[DecimalMark, re.Pattern[str]] = {
    "point": re.compile(r"[+-]?(?:(?:[1-9]\d{0,2}(?:,\d{3})++|\d++)(?:\.\d*+)?|\.\d++)(?:[eE][+-]?\d++)?"),
    "comma": re.compile(r"[+-]?(?:(?:[1-9]\d{0,2}(?:\.\d{3})++|\d++)(?:,\d*+)?|,\d++)(?:[eE][+-]?\d++)?"),
}
# Most cells are like this, and can be read in no other way.
_PLAIN_NUMBER = re.compile(r"-?[0-9]++\.(?:[0-9]{4,}+|[0-9]{1,2}+)")
_PART = r"\d++(?:[.,]\d*+)?(?:e[+-]?\d++)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW+-])?\s*+(?P<degrees>{_PART}|[.,]\d++)\s*+"
    rf"(?:°\s*+(?:(?P<minutes>{_PART})\s*+['\u2032]\s*+(?:(?P<seconds>{_PART})\s*+(?:\"|''|\u2033))?)?)?"
    r"\s*+(?P<after>[NSEW])?",
    re.IGNORECASE,
)
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
# A spreadsheet shows these as they were written, so scripts are spared the apostrophe.
_UNHARMED = re.compile(
    r"0|[1-9][0-9]{0,10}"
    r"|(?![0-9]+(?:\.[0-9]{3}){3}$)[0-9]{1,3}(?:\.[0-9]{1,3}){3}"  # IPv4, unless its dots could group thousands
    r"|(?![0-9]+(?:e[0-9]+)?$)[0-9a-f]{12}|[0-9a-f]{2}(?::[0-9a-f]{2}){5}",  # MAC addresses
    re.IGNORECASE,
)
_TEXT_FORMULA = re.compile(r'="([^"]*)"')
_CONVERTED_WORDS = re.compile(
    r"true|false|wahr|falsch|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[-/., ]*+\d[-/., \d]*+",
    re.IGNORECASE,
)


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANK


def is_coordinate(cell: str) -> bool:
    if cell.isdecimal() or number_readings(cell):
        return True
    # n1 and S2 are far likelier to be names than whole degrees north and south.
    return not cell[1:].isdecimal() and parse_degrees(cell) is not None


def parse_yes(cell: str) -> bool | None:
    word = _WHOLE_FLAG.sub("", cell.lower())
    if word in _YES or word in ("\N{CHECK MARK}", "\N{HEAVY CHECK MARK}"):
        return True
    return False if word in _NO or word in _BLANK else None


def number_readings(cell: str) -> dict[DecimalMark, float]:
    """The cell's value under each decimal mark that fits it: 1,234 has two values, and 1,25 has one."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return {"point": float(cell)}
    bare = _SPACED_THOUSANDS.sub("", cell.translate(_TYPOGRAPHY))
    readings: dict[DecimalMark, float] = {}
    if _NUMBER["point"].fullmatch(bare):
        readings["point"] = float(bare.replace(",", ""))
    if _NUMBER["comma"].fullmatch(bare):
        readings["comma"] = float(bare.replace(".", "").replace(",", "."))
    return readings


def parse_degrees(cell: str, hemispheres: str = "NSEW") -> float | None:
    """Reads -72.5, 72,5 W and 72°30'W alike. An angle has no thousands, so either mark is a decimal mark."""
    if not (angle := _ANGLE.fullmatch(cell.translate(_TYPOGRAPHY))):
        return None
    side = ((angle["before"] or "") + (angle["after"] or "")).upper()
    degrees, minutes, seconds = (float((angle[p] or "0").replace(",", ".")) for p in ("degrees", "minutes", "seconds"))
    if side not in ("", "+", "-", *hemispheres) or max(minutes, seconds) > 60:
        return None
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in ("-", "S", "W") else 1)


def is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text))


def name_cell(name: str) -> str:
    """Prefix a ' if the name could be taken for a formula, a date, a truth value or a number such as 007."""
    return name if _UNHARMED.fullmatch(name) or not _is_at_risk(name) else f"'{name}"


def unguarded(cell: str) -> str:
    """Undo `name_cell`, and unwrap ="007". A name such as 't Hoekje keeps its apostrophe."""
    if constant := _TEXT_FORMULA.fullmatch(cell):
        return constant[1]
    return cell[1:] if cell.startswith("'") and _is_at_risk(cell[1:]) else cell


def _is_at_risk(text: str) -> bool:
    return bool(text) and (not text[0].isalpha() or is_blank(text) or bool(_CONVERTED_WORDS.fullmatch(text)))


def smallest_reading(cell: str) -> float | None:
    return min(number_readings(cell).values(), default=None)


def decibels(cell: str) -> float | None:
    """Read -71.5, -71,5 and -71.5 dBm alike. A level has no thousands, so either mark is a decimal mark."""
    return min(number_readings(re.sub(r"(?i)dbm?$", "", cell).rstrip()).values(), key=abs, default=None)
