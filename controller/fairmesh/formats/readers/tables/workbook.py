"""The sheets of an XLSX workbook, with each cell as the text that it stands for."""

import re
import warnings
from collections.abc import Iterator
from itertools import repeat
from typing import Any

from fairmesh.formats.files.limits import MAX_SHEET_ROW
from fairmesh.formats.files.source import Source, quoted, shortened
from fairmesh.formats.readers.tables.archive import unpack
from fairmesh.formats.readers.tables.table import UNCALCULATED, Row, StoredNumber, Table, trimmed_row
from fairmesh_agent.common.errors import InputError, suggest

_MAX_CELLS = 2_000_000
"""With the empty ones before and between the others."""
_TOO_MANY_CELLS = f"spans more than the limit of {_MAX_CELLS:,} cells"
_MAX_CELL_LENGTH = 32_767
_PADDED = re.compile(r"0{2,40}")
_FORMAT_LITERAL = re.compile(r'"[^"]*"|\\.')


def read_sheets(source: Source, wanted: str | None) -> list[Table]:
    """Those that `wanted` names, or else all that are neither hidden nor empty."""
    unpacked = unpack(source)
    if wanted is None and unpacked.least_visible_cells > _MAX_CELLS:
        raise source.error(_TOO_MANY_CELLS)
    # Slow to import, and a refusal need not wait for it.
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings():
            # They concern styles and extensions that openpyxl would lose on saving.
            warnings.simplefilter("ignore")
            book = load_workbook(unpacked.archive, read_only=True, data_only=True, keep_links=False)
            formulas = load_workbook(unpacked.archive, read_only=True) if unpacked.may_lack_values else None
            reader = _SheetReader(source)
            tables = [
                Table(source, list(reader.rows(book[name], formulas[name] if formulas else None)), sheet=name)
                for name in _chosen(source, book, wanted)
            ]
    except InputError:
        raise
    except Exception as error:
        # openpyxl has no error of its own for a faulty file: it lets through whatever its parsing runs into.
        raise source.error(f"is a damaged workbook: {quoted(str(error))}") from None
    if not (tables := [table for table in tables if table.rows]):
        raise source.error("is empty" if wanted is None else f"sheet {quoted(wanted)} is empty")
    return tables


def _chosen(source: Source, book: Any, wanted: str | None) -> list[str]:
    names = [sheet.title for sheet in book.worksheets]
    if wanted is None:
        chosen = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        by_folded = {name.casefold().strip(): name for name in names}
        chosen = []
        for name in [wanted] if wanted.casefold().strip() in by_folded else wanted.split(","):
            if (found := by_folded.get(name.casefold().strip())) is None:
                cause = f"there is no sheet {quoted(name)}; {suggest(name, map(shortened, names))}"
                raise source.error(cause, place="--sheet")
            chosen.append(found)
    reason = "hidden sheets" if wanted is None else "sheets that --sheet does not name"
    source.skipped(reason, [quoted(name) for name in names if name not in chosen])
    return list(dict.fromkeys(chosen))


class _SheetReader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._cells = 0

    def rows(self, sheet: Any, with_formulas: Any) -> Iterator[Row]:
        formula_rows = _all_rows(with_formulas) if with_formulas else repeat(None)
        for number, (cells, formulas) in enumerate(zip(_all_rows(sheet), formula_rows, strict=False), 1):
            self._cells += len(cells) or 1
            if self._cells > _MAX_CELLS:
                raise self._source.error(_TOO_MANY_CELLS)
            if number > MAX_SHEET_ROW:
                raise self._source.error(f"has a row past a sheet's last, {MAX_SHEET_ROW:,}")
            if not cells:
                continue
            texts = ["" if cell.value is None else _text(cell) for cell in cells]
            for index, formula in enumerate(formulas or ()):
                # A formula that gives empty text has no value either, but is typed as text.
                if formula.data_type == "f" and cells[index].value is None and cells[index].data_type == "n":
                    texts[index] = UNCALCULATED
            if max(map(len, texts)) > _MAX_CELL_LENGTH:
                cause = f"a cell is longer than the limit of {_MAX_CELL_LENGTH:,} characters"
                raise self._source.error(cause, place=f"sheet {quoted(sheet.title)}, row {number}")
            if any(texts) and (row := trimmed_row(number, texts)).cells:
                yield row


def _all_rows(sheet: Any) -> Any:
    # Some programs state a size that cuts the sheet short.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    shown = cell.number_format or ""
    if "%" in _FORMAT_LITERAL.sub("", shown):
        return f"{100 * value:.15g}%"
    if isinstance(value, float) and not value.is_integer():
        return StoredNumber(f"{value:.15g}")
    return StoredNumber(str(int(value)).zfill(len(shown) if _PADDED.fullmatch(shown) else 0))
