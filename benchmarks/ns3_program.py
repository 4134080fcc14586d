"""Build and run exported ns-3 programs, and describe a mesh as a planner without signals sees it. Tests use it too."""

import json
import subprocess
from itertools import combinations

from fairmesh.formats.exporters import Export, render
from fairmesh.formats.exporters.ns3 import FRAME_OVERHEAD_US
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.scenario import Link, Radio

LIBRARIES = [f"-lns3-{name}" for name in ("wifi", "network", "propagation", "mobility", "core")]
DECODED_SNR_DB = 4.0
"""Nine in ten frames at 6 Mb/s arrive."""


def is_installed():
    try:
        probe = ["g++", "-std=c++17", "-E", "-x", "c++", "-"]
        return not subprocess.run(probe, input=b'#include "ns3/wifi-phy-band.h"', capture_output=True).returncode
    except FileNotFoundError:
        return False


class Ns3:
    """It compiles the first plan's program, which then runs the others."""

    def __init__(self, folder):
        self._source, self._program = folder / "plan.cc", folder / "plan"

    def run(self, scenario, plan, *flags, air=None):
        export = Export(scenario, plan, self._source, lambda notice: None, air=air)
        self._source.write_text(render(export, "ns3")[self._source], encoding="utf-8")
        if not self._program.exists():
            subprocess.run(["g++", "-std=c++17", "-O1", self._source, "-o", self._program, *LIBRARIES], check=True)
        command = [self._program, f"--plan={self._source}", "--json", *flags]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def with_wifi_overheads(scenario):
    radio = Radio(frame_overhead_us=FRAME_OVERHEAD_US, max_frame_bytes=1500)
    nodes = tuple(node.model_copy(update={"abilities": (radio,) * node.radios}) for node in scenario.nodes)
    return scenario.model_copy(update={"nodes": nodes})


def by_ranges(scenario, heard_snr_db, mbps=None):
    """Keep the links that have their margin, at `mbps` or their best rates. Nodes interfere wholly or not at all."""
    model, channel = InterferenceModel(scenario), scenario.channels[0].id
    links = tuple(Link(a=a, b=b, capacity_mbps=mbps or model.link_mbps(a, b, channel)) for a, b in model.links())
    heard_dbm = scenario.radio.noise_dbm + heard_snr_db
    hears = tuple(
        (a, b)
        for a, b in combinations(model.index, 2)
        if max(model.signal_dbm(a, b, channel), model.signal_dbm(b, a, channel)) >= heard_dbm
    )
    return scenario.model_copy(update={"radio": None, "signals": (), "links": links, "hears": hears})
