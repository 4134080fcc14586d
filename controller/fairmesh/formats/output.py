"""Files that are written whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from fairmesh_agent.errors import InputError


@contextmanager
def write_whole(path: Path) -> Iterator[TextIO]:
    """Open `path` for UTF-8 text. It appears, or replaces the old file, only when the block ends without an error."""
    if os.path.exists(path) and not path.is_file():  # noqa: PTH110 - Path.exists raises in a forbidden folder
        # A pipe or a device such as /dev/stdout cannot be replaced, and has no old content to lose.
        with _open(path, shown_as=path) as stream:
            yield stream
        return
    target = path.resolve()
    draft = target.with_name(f".fairmesh-{secrets.token_hex(6)}.part")
    stream = _open(draft, shown_as=path)
    try:
        with stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _open(path: Path, shown_as: Path) -> TextIO:
    try:
        return path.open("w", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{shown_as}: cannot be written: {error.strerror}") from None
