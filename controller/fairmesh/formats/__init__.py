"""Scenarios and other tools' files, in and out."""

import json
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path

from fairmesh.model.scenario import Scenario


def read_scenario(
    path: str | Path,
    *,
    gateways: Iterable[str] = (),
    columns: str | None = None,
    on_notice: Callable[[str], None] | None = None,
) -> Scenario:
    path = Path(path)
    return Scenario.model_validate((tomllib if path.suffix == ".toml" else json).loads(path.read_text()))
