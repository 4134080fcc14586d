"""A controller and two agents, of which one has a detector that hears all that the mesh sends."""

import json
import subprocess
import time
from contextlib import closing

from fairmesh.control.operators.client import Operator
from fairmesh.model.scenario import Channel, Node, Scenario
from sensors.watch import until

CENTRES_MHZ = {1: 10.0, 2: 10.05}


class Air:
    """Loud on a channel whenever the agent's emulated radio is on there."""

    def __init__(self, trace):
        self.primary_users = {}
        self.loud_blocks = 0
        self._trace, self._rest, self._windows = trace, "", []

    def carriers(self):
        *lines, self._rest = (self._rest + self._trace.read()).split("\n")
        now_s = time.monotonic()
        begun = [command for command in map(json.loads, lines) if command["event"] == "radio.active"]
        self._windows = [window for window in (*self._windows, *begun) if now_s < window["until"]]
        mesh_carriers = {CENTRES_MHZ[window["channel"]] * 1e6: 20 for window in self._windows if window["t"] <= now_s}
        self.loud_blocks += bool(mesh_carriers)
        return mesh_carriers | self.primary_users


def test_the_mesh_gives_way_to_a_primary_user_and_not_to_itself(radio, start, tmp_path):
    reach = {"capacity_mbps": 1, "range_m": 100, "interference_range_m": 150, "width_mhz": 0.04}
    channels = [Channel(id=number, frequency_mhz=mhz, **reach) for number, mhz in CENTRES_MHZ.items()]
    nodes = [Node(id="a", x=0, y=0, gateway=True), Node(id="b", x=50, y=0)]
    (tmp_path / "pair.json").write_text(Scenario(channels=channels, nodes=nodes).model_dump_json(exclude_none=True))
    (tmp_path / "a.toml").write_text("version = 1\n[[radios]]\ndriver = 'emulated'\n[[sensors]]\nname = 'static'\n")
    (tmp_path / "b.toml").write_text(
        f"version = 1\n[[radios]]\ndriver = {{ name = 'emulated', trace_file = '{tmp_path}/trace' }}\n"
        f"[[sensors]]\nname = 'soapy'\ndevice = '{radio.device}'\nsample_rate_mhz = 0.25\n"
        "retune_us = 0\nbuffer_us = 15000\nrevisit_s = 0.8\nfalse_alarm_rate = 1e-9\n"
    )
    with (tmp_path / "trace").open("a+") as trace, closing(radio):
        air = Air(trace)
        radio.carriers = air.carriers
        flags = ["--bind=127.0.0.1:0", "--first-start", "--store", tmp_path / "store.sqlite"]
        controller = start("fairmesh", "controller", tmp_path / "pair.json", *flags, stdout=subprocess.PIPE)
        endpoint = controller.stdout.readline().strip()
        for node, profile in (("a", tmp_path / "a.toml"), ("b", tmp_path / "b.toml")):
            start("fairmesh-agent", "--controller", endpoint, "--node", node, "--profile", profile)
        status = Operator(endpoint, timeout_s=30).status

        def free():
            return list(status()["nodes"][1]["free_channels"])

        until(lambda: air.loud_blocks and free() == [1, 2])
        assert 0 < status()["plan"]["quiet_share"] < 0.5
        # Longer than a finding holds, so the channels are sensed again amid the mesh's traffic.
        since_s, loud_before = time.monotonic(), air.loud_blocks
        while time.monotonic() < since_s + 2.2:
            assert free() == [1, 2]
            time.sleep(0.1)
        assert air.loud_blocks > loud_before + 50

        air.primary_users = {CENTRES_MHZ[1] * 1e6: 0}
        until(lambda: free() == [2])
        radio.close()
        until(lambda: free() == [])
