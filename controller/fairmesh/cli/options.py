"""The flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from fairmesh.formats.attributes import apply_attributes, parse_assignments, split_attributes
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.results.display import print_notice
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.endpoints import KEY_VARIABLE

if TYPE_CHECKING:
    from fairmesh.formats.importing.mesh import Imported

KEYS_VARIABLE = "FAIRMESH_KEYS"

_READ_AGAIN, _AIR = "read_scenario", "air"
_DEFAULT = Policy()


def _policy_option(field: str, flag: str, metavar: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=Policy.model_fields[field].description)


AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of a table.")]
OperatorKey = Annotated[
    Path | None, typer.Option("--key", metavar="FILE", help=f"An operator's key file. Default: ${KEY_VARIABLE}.")
]
PluginFiles = Annotated[
    list[Path] | None,
    typer.Option("--plugin", metavar="FILE", help="A Python file of your own allocators or mode finders. Repeatable."),
]


def _reading_option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the mesh")


def import_mesh(
    path: Annotated[
        Path,
        typer.Argument(metavar="SCENARIO", help="A scenario, or a mesh in a format that `fairmesh plugins` lists."),
    ],
    more_paths: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE]...", help="More files of the mesh, such as its links.")
    ] = None,
    gateways: Annotated[
        list[str] | None,
        _reading_option("--gateway", "ID", "Make this node a gateway; auto picks one for each island. Repeatable."),
    ] = None,
    links: Annotated[list[Path] | None, _reading_option("--links", "FILE", "A file of links. Repeatable.")] = None,
    keep: Annotated[
        list[str] | None,
        _reading_option("--keep", "STATES", "Also keep nodes and links in these states: offline,planned."),
    ] = None,
    cables: Annotated[
        Literal["wire", "radio", "merge"],
        _reading_option(
            "--cables", "wire|radio|merge", "Leave cables out, plan them as radio links, or merge their ends."
        ),
    ] = "wire",
    min_delivery: Annotated[
        float | None,
        _reading_option(
            "--min-delivery", "SHARE", "Links at or below this delivery ratio only interfere. Default: 0.1."
        ),
    ] = None,
    format_name: Annotated[
        str | None, _reading_option("--format", "NAME", "The reader to use. Default: detected.")
    ] = None,
    encoding: Annotated[
        str | None,
        _reading_option("--encoding", "NAME", "An encoding, such as cp1250. Default: UTF-8, UTF-16 or Windows-1252."),
    ] = None,
    columns: Annotated[
        str | None,
        _reading_option(
            "--columns",
            "NAMES",
            "The node table's columns, such as id,-,x,y; id,lon,lat reads any file's x and y as degrees.",
        ),
    ] = None,
    link_columns: Annotated[
        str | None,
        _reading_option("--link-columns", "NAMES", "The link table's columns, such as from,to,-,delivery."),
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None,
        _reading_option("--decimal", "point|comma", "A table's decimal mark, where 1,234 could mean either."),
    ] = None,
    sheet: Annotated[str | None, _reading_option("--sheet", "NAME", "The sheet of a workbook to read.")] = None,
    air_speed: Annotated[
        str | None,
        _reading_option(
            "--air-speed",
            "X|auto",
            "Play a k7 trace as the emulated air, X times as fast as it was measured; auto plays a round of samples "
            "a minute, and 0 takes its means. Default: auto for emulate, else 0.",
        ),
    ] = None,
    signals: Annotated[
        bool, _reading_option("--signals", "", "Plan by the signal strengths in a table of links or a k7 trace.")
    ] = False,
    rates: Annotated[
        str | None,
        _reading_option("--rates", "NAME", "With --signals: 802.11a, 802.11b, 802.11g or 802.15.4. Default: guessed."),
    ] = None,
    noise_dbm: Annotated[
        float | None, _reading_option("--noise", "DBM", "With --signals: the noise. Default: the file's, or -94.")
    ] = None,
    *,
    _run_s: float | None = None,
) -> "Imported":
    from fairmesh.formats.importing.choices import MIN_DELIVERY
    from fairmesh.formats.importing.mesh import import_files

    return import_files(
        [path, *(more_paths or ()), *(links or ())],
        _run_s,
        gateways=gateways or (),
        keep=keep or (),
        cables=cables,
        min_delivery=MIN_DELIVERY if min_delivery is None else min_delivery,
        format=format_name,
        encoding=encoding,
        columns=columns,
        link_columns=link_columns,
        decimal=decimal,
        sheet=sheet,
        air_speed=None if air_speed is None else _speed(air_speed),
        signals=signals,
        rates=rates,
        noise_dbm=noise_dbm,
    )


def _speed(text: str) -> float | Literal["auto"]:
    try:
        return "auto" if text == "auto" else float(text)
    except ValueError:
        raise InputError(f"--air-speed: must be auto or a number, not {text!r}") from None


@functools.wraps(import_mesh, assigned=())
def load_scenario(*paths: Any, **flags: Any) -> Scenario:
    """Read the mesh, and tell the user on stderr what was skipped, merged or assumed."""
    return import_mesh(*paths, **flags).tell(print_notice)


def build_policy(
    allocator: Annotated[str, _policy_option("allocator", "--allocator", "NAME")] = _DEFAULT.allocator,
    mode_finder: Annotated[str, _policy_option("mode_finder", "--mode-finder", "NAME")] = _DEFAULT.mode_finder,
    slots: Annotated[int, _policy_option("slots", "--slots", "N")] = _DEFAULT.slots,
    slot_us: Annotated[int, _policy_option("slot_us", "--slot-us", "US")] = _DEFAULT.slot_us,
    guard_us: Annotated[int, _policy_option("guard_us", "--guard-us", "US")] = _DEFAULT.guard_us,
    time_limit_s: Annotated[float, _policy_option("time_limit_s", "--time-limit", "S")] = _DEFAULT.time_limit_s,
    margin: Annotated[float, _policy_option("margin", "--margin", "SHARE")] = _DEFAULT.margin,
    save_energy: Annotated[
        bool, typer.Option("--save-energy", help=Policy.model_fields["save_energy"].description)
    ] = _DEFAULT.save_energy,
    solver: Annotated[str, _policy_option("solver", "--solver", "NAME")] = _DEFAULT.solver,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="PATH=VALUE",
            help="An attribute, such as 'nodes/*/radios=3', or a plugin's setting, such as p=2. Repeatable.",
        ),
    ] = None,
    plugin_files: PluginFiles = None,
) -> Policy:
    """Build the policy that the flags describe, without checking that its plugins exist."""
    flags = {
        "allocator": allocator,
        "mode_finder": mode_finder,
        "slots": slots,
        "slot_us": slot_us,
        "guard_us": guard_us,
        "time_limit_s": time_limit_s,
        "margin": margin,
        "save_energy": save_energy,
        "solver": solver,
    }
    policy = _DEFAULT.changed(flags | parse_settings(settings or []))
    if plugin_files:
        from fairmesh.planning.policies.loading import with_files

        return with_files(policy, plugin_files)
    return policy


def policy_from_spec(spec: str, base: Policy) -> Policy:
    """Apply a NAME[,KEY=VALUE]... argument to `base`."""
    allocator, *changes = spec.split(",")
    if "=" in allocator or not allocator.strip():
        raise InputError(f"--policy {spec}: begin with an allocator, as in mmba,mode_finder=greedy-hops,p=2")
    return base.changed(base.settings | {"allocator": allocator.strip()} | parse_assignments(changes))


def parse_settings(assignments: list[str]) -> dict[str, str]:
    """Parse KEY=VALUE arguments for `Policy.changed`."""
    scenario_changes, policy_changes = split_attributes(parse_assignments(assignments))
    if scenario_changes:
        raise InputError(f"{next(iter(scenario_changes))} belongs to a scenario, and only the policy can be set here")
    return policy_changes


def split_settings(assignments: list[str] | None) -> tuple[dict[str, str], list[str]]:
    """Split `--set` arguments into the scenario's attributes and the policy's KEY=VALUE arguments."""
    scenario_changes, policy_changes = split_attributes(parse_assignments(assignments or []))
    return scenario_changes, [f"{key}={value}" for key, value in policy_changes.items()]


def built_from_flags(**builders: Callable[..., Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of each builder, and pass it that builder's result.

    With both a scenario and a policy, `--set` can change either. `cli.planning.plan` has an example.
    A parameter called `read_scenario` gets a function that reads the scenario again, with the same flags.
    One called `air` gets the changes of a trace among the mesh's files, for the command's `duration_s`, or None.
    """
    flags_of = {
        name: {key: flag for key, flag in inspect.signature(builder).parameters.items() if not key.startswith("_")}
        for name, builder in builders.items()
    }

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        declared_names = inspect.signature(command).parameters

        @functools.wraps(command)
        def run(**values: Any) -> None:
            scenario_changes: dict[str, str] = {}
            if {"scenario", "policy"} <= builders.keys():
                scenario_changes, values["settings"] = split_settings(values["settings"])
            given = {name: {flag: values.pop(flag) for flag in flags} for name, flags in flags_of.items()}
            built: dict[str, Any] = {}
            if _AIR in declared_names:
                imported = import_mesh(**given["scenario"], _run_s=values["duration_s"])
                built = {"scenario": imported.tell(print_notice), _AIR: imported.air}
            built |= {name: builders[name](**given[name]) for name in builders if name not in built}

            def with_changes(scenario: Scenario) -> Scenario:
                return (
                    apply_attributes(scenario, built["policy"], scenario_changes)[0] if scenario_changes else scenario
                )

            if scenario_changes:
                built["scenario"] = with_changes(built["scenario"])
            if _READ_AGAIN in declared_names:
                built[_READ_AGAIN] = lambda on_notice: with_changes(import_mesh(**given["scenario"]).tell(on_notice))
            command(**built, **values)

        parameters = [
            flag.replace(kind=flag.KEYWORD_ONLY)
            for name, declared in inspect.signature(command, eval_str=True).parameters.items()
            for flag in (flags_of[name].values() if name in flags_of else [declared])
            if name not in (_READ_AGAIN, _AIR)
        ]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
