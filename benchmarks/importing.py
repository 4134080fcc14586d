"""How the time of an import grows with the file, and what it costs to refuse a file past a limit.

Run: python benchmarks/importing.py. All files are generated. Exits with 1 if a target is missed.
"""

import gzip
import io
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from zipfile import ZipFile

from mesh_files import WRITERS
from report import print_table

NODES, LINKS = 279, 347
"""The size of Freifunk Leipzig's map, whose file has 436 kB."""
MAX_RATIO, MAX_S, MAX_MB = 12, 2, 500
MIB = 2**20


def town(times):
    """Islands of 20 nodes, with offline nodes, empty locations and weak links."""
    rng = random.Random(times)
    side = 0.05 * times**0.5
    nodes = [
        {"id": f"{n:012x}", "gateway": n % 40 == 0, "state": "offline" if n % 4 == 3 else "up"}
        | {"extra": {f"counter_{k}": rng.random() for k in range(29)}}
        | ({"lat": 51 + rng.random() * side, "lon": 12 + rng.random() * side} if n % 5 else {"location": "empty"})
        for n in range(NODES * times)
    ]
    links = []
    for _ in range(LINKS * times):
        a = rng.randrange(len(nodes))
        b = min(a // 20 * 20 + rng.randrange(20), len(nodes) - 1)
        links.append({"a": nodes[a]["id"], "b": nodes[b]["id"], "quality": rng.uniform(0.1, 1)})
    return nodes, links


def growth(folder):
    from fairmesh.formats.importing.mesh import import_files

    def seconds(paths, repeats):
        start = time.process_time()
        for _ in range(repeats):
            import_files(paths, gateways="auto").account()
        return (time.process_time() - start) / repeats

    rows, met = [], True
    for name, write in WRITERS.items():
        small, large = (write(folder / f"{name}-{times}", *town(times)) for times in (1, 10))
        # In turn and for equally long, so that a busy machine slows both alike.
        rounds = [(seconds(small, 10), seconds(large, 1)) for _ in range(3)]
        small_s, large_s = map(min, zip(*rounds, strict=True))
        kilobytes = sum(path.stat().st_size for path in small) / 1000
        rows.append(
            [name, *(f"{n:.0f}" for n in (kilobytes, small_s * 1e3, large_s * 1e3)), f"{large_s / small_s:.1f}"]
        )
        met &= large_s <= MAX_RATIO * small_s
    print_table("Growth", ["Format", "kB", "1x ms", "10x ms", "Ratio"], rows)
    return met


def past_limits():
    """Describe each file as (start, a part that is repeated, how often, end)."""
    graph = '{"type":"NetworkGraph","nodes":['
    node = json.dumps({"id": "a", "x": 1.5, "y": 2.5}) + ","
    point = '{"type":"Feature","geometry":{"type":"Point","coordinates":[1.5,2.5]}},'
    mac = '"02:00:00:00:00:01"'
    deep = "[" * 40 + "]" * 40
    return {
        "200 MiB": ("", "a,1,2\n", 200 * MIB // 6, ""),
        "31 MiB of [": (graph, "[", 31 * MIB, ""),
        "31 MiB of {}": (graph, "{},", 31 * MIB // 3, "{}]}"),
        "31 MiB of digits": (graph, "1", 31 * MIB, "]}"),
        "most objects, then too deep": ('{"a":[', '{"a":{"b":{"c":1}}},', 280_000, deep + "]}"),
        "most numbers, then too deep": ('{"\N{ROCKET}":[', "1.234567890123,\r\n", 1_950_000, deep + "]}"),
        "most repeated keys, too deep": ("{", '"a":1,', 1_990_000, f'"b":{deep}}}'),
        "390,000 nodes, NetJSON": (graph, node, 390_000, "{}]}"),
        "390,000 nodes, scenario": ('{"nodes":[', node, 390_000, "{}]}"),
        "390,000 nodes in a collection": (
            '{"type":"NetworkCollection","collection":[' + graph,
            node,
            390_000,
            "{}]}]}",
        ),
        "190,000 points, GeoJSON": ('{"type":"FeatureCollection","features":[', point, 190_000, "{}]}"),
        "450,000 links": (graph + '],"links":[', '{"source":1,"target":2},', 450_000, "{}]}"),
        "390,000 nodes, bare list": ("[", node, 390_000, "{}]"),
        "190,000 nodes, under a key": ('{"items":[', node, 190_000, "{}]}"),
        "450,000 links, bare list": ("[", '{"from":1,"to":2},', 450_000, "{}]"),
        "450,000 links, jsoninfo": ('{"topology":[', '{"lastHopIP":"1","destinationIP":"2"},', 450_000, "{}]}"),
        "390,000 links, txtinfo": ("Table: Topology\n", "10.0.0.1\t10.0.0.2\t1\t1\t1\n", 390_000, ""),
        "31 MiB of lines, txtinfo": ("Table: Topology\n", "\n", 31 * MIB, ""),
        "190,000 routers, batadv-vis json": ("", f'{{"primary":{mac}}}\n', 190_000, ""),
        "600,000 routers, batadv-vis json": ("", f'{{"primary":{mac}}}\n', 600_000, ""),
        "450,000 links, batadv-vis jsondoc": (
            f'{{"vis":[{{"primary":{mac},"neighbors":[',
            f'{{"neighbor":{mac},"metric":1.5}},',
            450_000,
            "{}]}]}",
        ),
        "390,000 links, batadv-vis dot": ("digraph {\n", f"{mac} -> {mac}\n", 390_000, "}"),
        "20,001 nodes, CSV": ("id,x,y\n", "a,1,2\n", 20_001, ""),
        "190,000 nodes, CSV": ("id,x,y\n", "a,1,2\n", 190_000, ""),
        "31 MiB of nodes, GraphML": ("<graphml><graph>", '<node id="a"/>', 31 * MIB // 14, "</graph></graphml>"),
        "31 MiB of <a>": ("<kml>", "<a>", 31 * MIB // 3, ""),
        "1 MiB of nodes, TOML": ("", "[[nodes]]\n", MIB // 10, ""),
    }


DISTINCT = {
    "txtinfo": ("Table: Topology\n", "10.{}.{}.{}\t10.0.0.1\t1\t1\t1\n", ""),
    "batadv-vis dot": ("digraph {\n", '"02:00:00:{:02x}:{:02x}:{:02x}" -> "02:00:00:00:00:01"\n', "}"),
    "jsoninfo": ('{"topology":[', '{{"lastHopIP":"10.{}.{}.{}","destinationIP":"10.0.0.1"}},', "{}]}"),
}
"""Files whose links are within their limit, and name too many nodes: (start, a line to fill in, end)."""


def refusal(path):
    """Processor seconds and peak MB of the whole command, its exit status and its message."""
    command = [Path(sys.executable).with_name("fairmesh"), "import", path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        message = process.stderr.read().strip().removeprefix(f"error: {path}")
        _, status, usage = os.wait4(process.pid, 0)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, os.waitstatus_to_exitcode(status), message


def far_cells():
    """Rows to add to a small workbook."""
    wide = "".join(f'<row r="{n}"><c r="XFD{n}"><v>1</v></c></row>' for n in range(2, 5000))
    return {"row 999,999,999, XLSX": '<row r="999999999"></row>', "5,000 cells in the last column, XLSX": wide}


def write_past_limits(path):
    """Writes each file in turn, and yields its name."""
    for name, (start, part, count, end) in past_limits().items():
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(start)
            file.writelines(part * min(1000, count - done) for done in range(0, count, 1000))
            file.write(end)
        yield name
    path.write_bytes(gzip.compress(b" " * MIB) * 20_000)
    yield "20 GB of spaces, gzip"
    path.write_bytes(gzip.compress(b"") * 1_500_000)
    yield "1,500,000 empty members, gzip"
    for name, (start, line, end) in DISTINCT.items():
        with path.open("w") as file:
            file.write(start)
            file.writelines(line.format(n >> 16, n >> 8 & 255, n & 255) for n in range(190_000))
            file.write(end)
        yield f"190,000 nodes as ends, {name}"
    from openpyxl import Workbook  # late, because a child's peak memory starts from its parent's

    book, saved = Workbook(), io.BytesIO()
    book.active.append(["id", "x", "y"])
    book.save(saved)
    for name, rows in far_cells().items():
        with ZipFile(saved) as plain, ZipFile(path, "w") as edited:
            for part in plain.namelist():
                edited.writestr(part, plain.read(part).replace(b"</sheetData>", f"{rows}</sheetData>".encode()))
        yield name


def refusals(folder):
    rows, met = [], True
    path = folder / "refused"
    for name in write_past_limits(path):
        seconds, megabytes, status, message = min(refusal(path) for _ in range(3))
        rows.append([name, f"{seconds:.2f}", f"{megabytes:.0f}", message[2:70]])
        met &= status == 2 and seconds <= MAX_S and megabytes <= MAX_MB
    print_table("Files past a limit", ["File", "s", "MB", "Message"], rows)
    return met


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        # Refusals come first, because a child's peak memory starts from its parent's.
        verdicts = [refusals(Path(scratch)), growth(Path(scratch))]
    sys.exit(not all(verdicts))
