"""Files that are written whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from fairmesh_agent.common.errors import InputError


@contextmanager
def write_whole(path: Path) -> Iterator[TextIO]:
    """Open `path` for UTF-8 text. It appears, or replaces the old file, only when the block ends without an error."""
    if _is_special(path):
        # A pipe or a device such as /dev/stdout cannot be replaced, and has no old content to lose.
        with _open(path, shown_as=path) as stream:
            yield stream
        return
    target = path.resolve()
    temporary = _temporary_beside(target)
    stream = _open(temporary, shown_as=path)
    try:
        with stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def refuse_overwriting(path: Path, inputs: Collection[Path]) -> None:
    if os.path.isfile(path) and any(source.exists() and path.samefile(source) for source in inputs):  # noqa: PTH113
        raise InputError(f"{path}: is the input, and would be lost; choose another name with -o")


def write_together(texts: Mapping[Path, str], *, inputs: Collection[Path] = ()) -> None:
    """Write files that belong together: all of them or none, and none over one of the `inputs`."""
    for path in texts:
        refuse_overwriting(path, inputs)
        if len(texts) > 1 and _is_special(path):
            raise InputError(f"{path}: cannot be written: it is no ordinary file, and {len(texts)} files are needed")
    if len(texts) == 1:
        ((path, text),) = texts.items()
        with write_whole(path) as stream:
            stream.write(text)
        return
    targets = {path: path.resolve() for path in texts}
    temporaries = {target: _temporary_beside(target) for target in targets.values()}
    if len(temporaries) < len(texts):
        raise InputError(f"{' and '.join(map(str, texts))}: are one file")
    try:
        for path, text in texts.items():
            with _open(temporaries[targets[path]], shown_as=path) as stream:
                stream.write(text)
                stream.flush()
                os.fsync(stream.fileno())
        _replace_all(temporaries)
    finally:
        for temporary in temporaries.values():
            with suppress(OSError):
                temporary.unlink()


def _replace_all(temporaries: Mapping[Path, Path]) -> None:
    """No system renames two files at once, so the old ones are kept until every new one is in place."""
    backups = {target: _temporary_beside(target) for target in temporaries if target.exists()}
    try:
        for target, backup in backups.items():
            shutil.copy2(target, backup)
            shutil.copymode(target, temporaries[target])
        for target, temporary in temporaries.items():
            temporary.replace(target)
    except BaseException:
        for target, temporary in temporaries.items():
            if not temporary.exists():
                if target in backups:
                    backups[target].replace(target)
                else:
                    target.unlink()
        raise
    finally:
        for backup in backups.values():
            backup.unlink(missing_ok=True)


def _is_special(path: Path) -> bool:
    return os.path.exists(path) and not path.is_file()  # noqa: PTH110 - Path.exists raises in a forbidden folder


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".fairmesh-{secrets.token_hex(6)}.part")


def _open(path: Path, shown_as: Path) -> TextIO:
    try:
        return path.open("w", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{shown_as}: cannot be written: {error.strerror}") from None
