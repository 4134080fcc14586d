"""Where a controller keeps its store unless told otherwise."""

import os
from pathlib import Path
from urllib.parse import quote


def store_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "fairmesh"


def default_store_path(scenario_name: str) -> Path:
    return store_folder() / f"{quote(scenario_name, safe='', errors='replace')[:200] or 'mesh'}.db"
