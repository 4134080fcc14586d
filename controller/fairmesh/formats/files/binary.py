"""Tell what a file that is no text is, and what to do with it."""

import re

_GIS = "convert it with `ogr2ogr -f GeoJSON -t_srs EPSG:4326 mesh.geojson FILE`"
_TABLE = "save the table as XLSX or CSV"
_ZIP = rb"PK\x03\x04"
_KINDS = {
    _ZIP + rb".{26}mimetypeapplication/vnd\.oasis\.opendocument\.spreadsheet": f"an OpenDocument sheet; {_TABLE}",
    _ZIP + rb".*?\.(?i:shp)": f"a zipped shapefile; unpack it, and {_GIS}",
    _ZIP: f"a zip archive or a spreadsheet; unpack it, or {_TABLE}",
    rb"\xd0\xcf\x11\xe0": f"a spreadsheet or another office file; {_TABLE}",
    rb"\x1f\x8b": "compressed with gzip twice; unpack it with `gunzip`",
    rb"BZh[1-9]1AY&SY": "compressed with bzip2; unpack it with `bunzip2`",
    rb"\xfd7zXZ\x00": "compressed with xz; unpack it with `unxz`",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it with `unzstd`",
    rb"\x04\x22\x4d\x18": "compressed with LZ4; unpack it with `unlz4`",
    rb"7z\xbc\xaf\x27\x1c": "a 7-Zip archive; unpack it with `7z x`",
    rb"Rar!\x1a\x07": "a RAR archive; unpack it with `unrar x`",
    rb".{257}ustar(?:\x00|  \x00)": "a tar archive; unpack it with `tar xf`, and name the mesh's files",
    rb"\x00\x00\x27\x0a\x00{20}": f"a shapefile; {_GIS}",
    rb"\x03.[\x01-\x0c][\x01-\x1f].{8}\x00\x00": f"a dBASE table; {_TABLE}, or if a .shp file lies beside it, {_GIS}",
    rb"SQLite format 3\x00.{52}GP": f"a GeoPackage; {_GIS}",
    rb"SQLite format 3\x00": "an SQLite database; export its tables with `sqlite3 -csv -header`",
    rb"PAR1\x15": "a Parquet table; save it as CSV, as with pandas' read_parquet and to_csv",
    rb"\x80[\x02-\x05]": "a Python pickle; load it yourself, and pass the graph to fairmesh.from_networkx",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file; save its tables as CSV with writetable",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x0a\x0d\x0d\x0a.{4}(?:\x4d\x3c|\x1a\x2b)": (
        "a packet capture; save the routing daemon's topology, with olsrd's jsoninfo or with batadv-vis"
    ),
    rb"%PDF-\d": "a PDF document; copy its table into a CSV file",
}
_HEAD_BYTES = 2**20


def binary_kind(content: bytes) -> str | None:
    head = content[:_HEAD_BYTES]
    return next((kind for start, kind in _KINDS.items() if re.match(start, head, re.DOTALL)), None)
