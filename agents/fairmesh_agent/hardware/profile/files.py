"""Where profiles are kept, and how one is read."""

import os
import tomllib
from pathlib import Path
from typing import Any

from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.common.text import NotTextError, decode_text

MAX_PROFILE_BYTES = 1024 * 1024
SHIPPED = Path(__file__).parents[2] / "firmware_profiles"


def profile_folders() -> list[Path]:
    """In the order in which they are searched."""
    own = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")  # noqa: PTH111 - Path's may raise
    return [Path(own, "fairmesh/profiles"), Path("/etc/fairmesh/profiles"), SHIPPED]


def named_profiles() -> dict[str, Path]:
    found = {path.stem: path for folder in reversed(profile_folders()) for path in _profiles_in(folder)}
    return dict(sorted(found.items()))


def find(name_or_path: str, wanted_by: Path | None = None) -> Path:
    """A profile may extend the one whose name it has taken, and its paths start from its own folder."""
    for folder in profile_folders():
        for path in _profiles_in(folder):
            if path.stem == name_or_path and path != wanted_by:
                return path
    path = wanted_by.parent / name_or_path if wanted_by else Path(name_or_path)
    if "\0" in name_or_path or not os.path.lexists(path):
        raise InputError(f"no such file or shipped profile; {suggest(name_or_path, named_profiles())}")
    return path


def read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_PROFILE_BYTES + 1)
        if len(data) > MAX_PROFILE_BYTES:
            raise InputError(f"larger than the limit of {MAX_PROFILE_BYTES} bytes")
        return tomllib.loads(decode_text(data)[0])
    except OSError as error:
        raise InputError(error.strerror) from None
    except NotTextError as error:
        raise InputError(f"line {error.line} {error}" if error.line else str(error)) from None
    except ValueError as error:
        raise InputError(f"not TOML: {error}") from None
    except RecursionError:
        raise InputError("nested too deeply") from None


def _profiles_in(folder: Path) -> list[Path]:
    try:
        return [path for path in folder.iterdir() if path.suffix == ".toml"]
    except OSError:
        return []
