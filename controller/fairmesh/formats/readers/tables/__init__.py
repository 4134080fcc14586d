"""The CSV and XLSX readers. They import their parsers late, since all readers are loaded to recognise a file."""

from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundMesh, Hints, Reader


class CsvReader(Reader):
    """A table of nodes or of measured links, as text."""

    title = "CSV"
    last_resort = True

    def recognises(self, source: Source) -> bool:
        return source.json is None and source.xml is None

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        from fairmesh.formats.readers.tables.kinds import read_tables
        from fairmesh.formats.readers.tables.table import read_csv

        return read_tables([read_csv(source)], hints)


class XlsxReader(Reader):
    """A workbook with sheets of nodes and of measured links."""

    title = "XLSX"

    def recognises(self, source: Source) -> bool:
        # A zip archive holds its members' names as plain text.
        return source.content.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in source.content

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        from fairmesh.formats.readers.tables.kinds import read_tables
        from fairmesh.formats.readers.tables.workbook import read_sheets

        return read_tables(read_sheets(source, hints.sheet), hints)
