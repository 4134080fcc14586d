"""The columns of a link table that hold signal strength, noise and channel."""

from fairmesh.formats.files.cells import decibels, is_blank, smallest_reading
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.readers import FoundLink
from fairmesh.formats.readers.tables.link_columns import LinkLayout
from fairmesh.formats.readers.tables.table import InputTable, Row, Values
from fairmesh.model.fields import MIN_DBM

_MIN_SNR_DB, _MAX_SNR_DB = -50, 150
_MAX_CHANNEL = 10**6


class SignalCells:
    def __init__(self, table: InputTable, layout: LinkLayout, values: Values) -> None:
        self._table, self._layout, self._values = table, layout, values
        self._is_relative = self._is_mostly_positive("signal")
        """Some cards count dB from a level of their own, so only signal less noise has a meaning."""
        if "signal" in layout.columns and layout.headings["signal"].is_percent:
            raise values.error(layout.rows[0], "signal", "is a percentage, and --signals needs dBm")
        if self._is_relative and "snr" not in layout.columns and not self._is_mostly_positive("noise"):
            cause = "is mostly above 0, so it is not in dBm; if it is dB over the noise, call the column snr"
            raise values.error(layout.rows[0], "signal", cause)

    def fill_in(self, link: FoundLink, row: Row) -> None:
        link.channel = self._channel(row)
        signal, noise, snr_db = (self._level(row, field) for field in ("signal", "noise", "snr"))
        if not self._is_relative:
            link.signal_dbm, link.noise_dbm = self._dbm(row, signal), self._dbm(row, noise)
        elif snr_db is None and signal is not None and noise is not None:
            snr_db = signal - noise
        link.reverse_signal_dbm = self._dbm(row, self._level(row, "reverse_signal"))
        if link.signal_dbm is None and snr_db is not None:
            if not _MIN_SNR_DB <= snr_db <= _MAX_SNR_DB:
                self._skip(row, snr_db)
            else:
                link.snr_db = snr_db

    def _is_mostly_positive(self, field: str) -> bool:
        levels = [level for row in self._layout.rows if (level := self._level(row, field))]
        return 2 * sum(level > 0 for level in levels) > len(levels)

    def _level(self, row: Row, field: str) -> float | None:
        if is_blank(cell := self._values.cell(row, field)) or cell.lower() == "-inf":
            return None
        if (level := decibels(cell)) is None:
            raise self._values.error(row, field, f"must be a number of dB or dBm, not {quoted(cell)}")
        return level

    def _dbm(self, row: Row, level: float | None) -> float | None:
        """Drivers write 0 where they have no reading."""
        if level is None or MIN_DBM <= level < 0:
            return level
        self._skip(row, level)
        return None

    def _skip(self, row: Row, level: float) -> None:
        self._table.source.skipped("impossible strengths", [f"{level:g} ({self._table.where(row)})"])

    def _channel(self, row: Row) -> int | None:
        if is_blank(cell := self._values.cell(row, "channel")):
            return None
        if (number := smallest_reading(cell)) is None or not (0 <= number < _MAX_CHANNEL and number.is_integer()):
            raise self._values.error(row, "channel", f"must be a channel's number, not {quoted(cell)}")
        return int(number)
