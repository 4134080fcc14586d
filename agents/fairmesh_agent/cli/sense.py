"""Show which channels look free, and why. It needs no controller, and opens no radio driver."""

import argparse
import json
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from fairmesh_agent.cli import options
from fairmesh_agent.common.errors import INTERRUPTED_EXIT_CODE, InputError
from fairmesh_agent.common.logs import configure_logging
from fairmesh_agent.common.text import printable
from fairmesh_agent.hardware.frequencies import Range, Ranges
from fairmesh_agent.hardware.sensors.sweep import SweepSensor
from fairmesh_agent.hardware.sensors.sweep.lines import read_recording
from fairmesh_agent.hardware.sensors.sweep.picture import draw
from fairmesh_agent.hardware.survey import Survey, cut, numbered, round_width_mhz
from fairmesh_agent.hardware.wifi.recording import is_from_iw
from fairmesh_agent.protocol.messages import Band
from fairmesh_agent.runtime.loop import stop_signals

_WIFI_CENTRES_MHZ = (*range(2412, 2473, 5), *range(5180, 5321, 20), *range(5500, 5721, 20), *range(5745, 5826, 20))


def main(argv: list[str]) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    configure_logging("error")
    if not (arguments.profile or arguments.file):
        raise InputError("say what to sense with: a recorded FILE, or --profile NAME")
    sensor = _sensor_table_for(arguments.file, live=bool(arguments.watch)) if arguments.file else {}
    profile = options.profile_of(arguments, arguments.node, sensor)
    if not profile.sensors:
        raise InputError(f"profile {profile.name}: it has no [[sensors]]; add a sensor's profile with --profile")
    bands, recorded = options.channels(arguments, profile), "recording" in sensor
    if not bands and recorded and not (arguments.channels or profile.radios or profile.allowed):
        bands = _channels_in(sensor, arguments.width)
    if not bands:
        raise InputError("no channel to sense; name some, as in --channels 600.3:0.2 or --channels 470-790 --width 8")
    with stop_signals() as stopped, ExitStack() as stack:
        survey = Survey(profile.open_sensors(stack), bands)
        drawn = _sweep_sensor_of(survey) if arguments.plot else None
        if sys.stderr.isatty() and not recorded:
            print(f"sensing {len(bands)} channels, for up to {arguments.wait:g} s", file=sys.stderr)
        free = survey.first(0 if recorded else arguments.wait, stopped)
        while not stopped():
            if drawn:
                title = Path(arguments.file).name if arguments.file else profile.name
                _save(arguments.plot, draw(title, *drawn.judged(), bands, free))
            _show(survey, free, arguments.json, with_time=bool(arguments.watch))
            if not arguments.watch:
                return 1 if survey.sensor.faults() else 0
            free = survey.after(arguments.watch, stopped)
    return 0 if arguments.watch else INTERRUPTED_EXIT_CODE


def _sensor_table_for(file: str, live: bool) -> dict[str, str]:
    if is_from_iw(Path(file)):
        return {"name": "nl80211", "recording": file}
    return {"name": "sweep", "file" if live else "recording": file}


def _channels_in(sensor: dict[str, str], width_mhz: float | None) -> dict[int, Band]:
    """Return the channels that a sweep covers, or every Wi-Fi channel."""
    if sensor["name"] == "nl80211":
        return numbered((centre_mhz, width_mhz or 20) for centre_mhz in _WIFI_CENTRES_MHZ)
    lines = read_recording(Path(sensor["recording"]))
    swept = Ranges({Range(line.low_hz / 1e6, line.high_hz / 1e6) for line in lines})
    return numbered(cut(swept, width_mhz or round_width_mhz(swept)))


def _sweep_sensor_of(survey: Survey) -> SweepSensor:
    sweeps = [member.sensor for member in survey.sensor.members if isinstance(member.sensor, SweepSensor)]
    if len(sweeps) != 1:
        raise InputError("--plot draws one sweep: give a file from a sweep tool, or a profile with one `sweep` sensor")
    return sweeps[0]


def _svg_path(text: str) -> Path:
    if Path(text).suffix.lower() != ".svg":
        raise argparse.ArgumentTypeError(f"the picture is SVG, so its name must end in .svg, unlike {text!r}")
    return Path(text)


def _save(path: Path, picture: str) -> None:
    try:
        path.write_text(picture, encoding="utf-8")
    except OSError as error:
        raise InputError(f"--plot {path}: {error.strerror}") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fairmesh-agent sense", description=__doc__)
    file = "Output of rtl_power, hackrf_sweep, soapy_power or iw. It replaces the profile's sensors."
    parser.add_argument("file", metavar="FILE", nargs="?", help=file)
    options.add_profile_flags(parser, required=False)
    options.add_survey_flags(parser)
    parser.add_argument("--node", metavar="ID", type=options.node_id, default="node", help="For {node} in a profile.")
    watch = "Go on until Ctrl-C, and show the channels every S seconds (1 if none is given)."
    parser.add_argument("--watch", metavar="S", type=options.positive, nargs="?", const=1.0, help=watch)
    plot = "Draw a sweep with its noise floor, thresholds and verdicts in this SVG file."
    parser.add_argument("--plot", metavar="FILE.svg", type=_svg_path, help=plot)
    options.add_json_flag(parser)
    return parser


def _show(survey: Survey, free: frozenset[int], as_json: bool, with_time: bool) -> None:
    reasons, faults = survey.sensor.explain(), survey.sensor.faults()
    if as_json:
        channels = [band._asdict() | {"free": c in free, "reason": reasons[c]} for c, band in survey.bands.items()]
        print(json.dumps({"version": 1, "time_s": time.time(), "channels": channels, "faults": faults}), flush=True)
        return
    if with_time:
        print(time.strftime("\n%H:%M:%S"))
    rows = [
        (c, f"{band.centre_mhz:.10g}", f"{band.width_mhz:.10g}", "yes" if c in free else "no", reasons[c])
        for c, band in survey.bands.items()
    ]
    options.print_table([("channel", "centre MHz", "width MHz", "free", "why"), *rows])
    for fault in faults:
        print("error:", printable(fault), file=sys.stderr)
