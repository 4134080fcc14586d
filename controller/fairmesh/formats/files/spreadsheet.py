"""Keep a spreadsheet from running or converting text in a CSV file. A leading ' does that; quotes do not."""

import re

from fairmesh.formats.files.cells import is_blank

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
