"""Limits on files, far above real use, so that a wrong file is refused before it fills the memory."""

from fairmesh.model import bounds

MIB = 2**20

MAX_SCENARIO_BYTES = 32 * MIB
MAX_PLAN_BYTES = 256 * MIB
MAX_TOML_BYTES = MIB
"""TOML is parsed many times more slowly than JSON."""

MAX_SCENARIO_VALUES = 2_000_000
MAX_PLAN_VALUES = 20_000_000
MAX_NESTING = 32
MAX_WHOLE_NUMBER = bounds.MAX_WHOLE_NUMBER
MAX_ID_LENGTH = bounds.MAX_NAME_LENGTH

MAX_ENTRIES = {
    "nodes": 20_000,
    "channels": 1_000,
    "links": 200_000,
    "measured_links": 200_000,
    "hears": 500_000,
    "signals": 250_000,
    "primary_users": 20_000,
    "events": 100_000,
}

MAX_TRACE_SAMPLES = 2_000_000
MAX_TABLE_ROWS = 200_000
MAX_TABLE_LINE_LENGTH = 100_000
MAX_SHEET_ROW = 1_048_576
