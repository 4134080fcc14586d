"""Writes what the check measured as a profile that extends the node's own."""

import inspect
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import Any

from fairmesh_agent.hardware.doctor.devices import with_headroom_us
from fairmesh_agent.hardware.doctor.pair.check import PairCheck
from fairmesh_agent.hardware.doctor.pair.messages import Trial
from fairmesh_agent.hardware.doctor.pair.station import Radio
from fairmesh_agent.hardware.doctor.pair.verdicts import is_fast, is_slow, is_sure, latency_setting, needed_latency_us
from fairmesh_agent.hardware.profile import named_profiles

HEADING = "# Written by `fairmesh-agent pair`."

Change = tuple[str, Any, str]
"""A key of a [[radios]] table, its value, and how that was found."""


def measured_profile(check: PairCheck, folder: Path, date: str) -> str | None:
    """Return the text of a profile to be kept in `folder`, or None if no frame of this node's arrived."""
    station, machine = check.station, check.own.machine
    if not check.other or not any(trial.received for trial in check.own.trials):
        return None
    occasion = f"`fairmesh-agent pair` from {machine.node} to {check.other.machine.node} on {date}"
    changes = dict(station.profile.changes)
    for kind, radio in {radio.kind: radio for radio in station.radios}.items():
        labels = [label for label, one in enumerate(station.radios) if one.kind == kind]
        if trials := [trial for trial in check.own.trials if trial.radio in labels and trial.received]:
            retunes_us = [check.retunes_us[label] for label in labels if label in check.retunes_us]
            for key, value, how in (*_retune(radio, retunes_us), *_rates(radio, trials), *_costs(radio, trials)):
                source = f"radios.{kind}.sources.{key.removeprefix('driver.')}"
                for path, entry in ((f"radios.{kind}.{key}", value), (source, f"{how}, by {occasion}")):
                    changes.pop(path, None)  # the last word on a key must come last
                    changes[path] = entry
    named = named_profiles()
    head = {
        "version": 1,
        "extends": [name if name in named else _path_from(folder, name) for name in station.profile.names],
        "description": f"{machine.profile}, as measured on {machine.node}",
        "tested_on": f"{occasion}, with Fairmesh {machine.fairmesh} on {machine.kernel}. {machine.note}".strip(),
    }
    lines = [HEADING, *(f"{key} = {_toml(value)}" for key, value in head.items()), "", "[set]"]
    return "\n".join([*lines, *(f"{_toml(path)} = {_toml(value)}" for path, value in changes.items()), ""])


def _retune(radio: Radio, retunes_us: Sequence[float]) -> Iterator[Change]:
    """No hop is tried sooner than the profile allows, so nothing shows that a shorter time would let the RF settle."""
    if retunes_us:
        declared_us, longest_us = radio.opened.limits.retune_us, max(retunes_us)
        if longest_us <= declared_us:
            yield "retune_us", declared_us, f"Kept, since the longest retune took {longest_us:.0f} us"
        else:
            yield "retune_us", with_headroom_us(longest_us), f"A quarter over the longest retune, {longest_us:.0f} us"


def _rates(radio: Radio, trials: Sequence[Trial]) -> Iterator[Change]:
    _, driver, limits = radio.opened
    trials = [trial for trial in trials if is_sure(trial) or is_slow(trial) or is_fast(trial)]
    asked = [trial for trial in trials if trial.asked_mbps]
    obeying = {trial.centre_mhz for trial in asked if not (is_slow(trial) or is_fast(trial))}
    if obeying and limits.centres_mhz and (unfit := {trial.centre_mhz for trial in asked} - obeying):
        kept_mhz = [mhz for mhz in limits.centres_mhz if mhz not in unfit]
        yield "centres_mhz", kept_mhz, "Without the channels on which it kept to none of its rates"
        trials, asked = ([t for t in some if t.centre_mhz not in unfit] for some in (trials, asked))
    slow_mbps = [trial.true_mbps or 0 for trial in trials if is_slow(trial) and not trial.asked_mbps]
    if asked:
        claimed = limits.slot_rates_mbps(driver.slot_rates_mbps) or ()
        ignored = {trial.asked_mbps for trial in asked if is_slow(trial) or is_fast(trial)}
        slowest_mbps = min(trial.true_mbps or 0 for trial in asked)
        if kept := [mbps for mbps in claimed if mbps not in ignored]:
            yield "rates_mbps", kept, "The claimed rates, less those that it was seen to ignore"
        else:  # the list may hold only what the driver can be asked for
            offered = driver.slot_rates_mbps or (slowest_mbps,)
            nearest_mbps = max((mbps for mbps in offered if mbps <= slowest_mbps), default=min(offered))
            yield "rates_mbps", [nearest_mbps], f"It ignored every rate, and sent as slowly as {slowest_mbps:g} Mb/s"
            slow_mbps.append(slowest_mbps)
    elif slow_mbps and driver.slot_rates_mbps is None and limits.rates_mbps:
        yield "rates_mbps", [min(slow_mbps)], "Its one rate on the air"
    if slow_mbps:
        yield "rate_mbps", min(slow_mbps), "Its slowest rate on the air, which is less than it claimed"
    elif own := [trial for trial in trials if not trial.asked_mbps]:
        true_mbps = min(trial.true_mbps or 0 for trial in own)
        if claims_mbps := [trial.claimed_mbps for trial in own if trial.claimed_mbps]:
            if limits.rate_mbps:
                yield "rate_mbps", limits.rate_mbps, f"Kept, since it sent at {true_mbps:g} for {min(claims_mbps):g}"
        else:
            yield "rate_mbps", true_mbps, "Its slowest rate on the air"


def _costs(radio: Radio, trials: Sequence[Trial]) -> Iterator[Change]:
    if setting := latency_setting(radio, needed_latency_us(trials)):
        frames = sum(trial.received for trial in trials)
        yield (
            f"driver.{setting[0]}",
            setting[1],
            f"A quarter over the worst trial's 95th percentile, in {frames} frames",
        )
    overheads_us = [trial.overhead_us or 0 for trial in trials if trial.timed_mbps and is_sure(trial)]
    if overheads_us and "frame_overhead_us" in inspect.signature(type(radio.opened.driver)).parameters:
        yield "driver.frame_overhead_us", round(median(overheads_us)), "The spacing of frames, less their bytes' time"


def _path_from(folder: Path, name: str) -> str:
    return os.path.join(".", os.path.relpath(Path(name).resolve(), folder.resolve()))  # noqa: PTH118 - keeps the dot


def _toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_toml(key)} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
