"""Names for XML and CSV, whose readers refuse control characters or change them."""

import re

from fairmesh.formats.exporters import Export
from fairmesh.formats.files.source import examples, quoted

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def spelled_out(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def plain_ids(export: Export) -> dict[str, str]:
    """Each node's id with its control characters spelled out, and still unlike every other."""
    ids = {node.id: node.id for node in export.scenario.nodes}
    taken = set(ids)
    changed = list(filter(_CONTROL.search, ids))
    for name in changed:
        plain = spelled_out(name)
        while plain in taken:
            plain += "_"
        taken.add(plain)
        ids[name] = plain
    if changed:
        export.on_notice(f"control characters are spelled out in: {examples([quoted(name) for name in changed])}")
    return ids
