"""The kernel's radar events, regulatory rules and survey, in one boot."""

import json

import pytest

from hardware.wifi.testbed import channels_of, guest_script

pytestmark = pytest.mark.timeout(600)

CHECKED_MHZ, UNCHECKED_MHZ = 5280, 5300
NOT_IN_THE_US_MHZ, EVERYWHERE_MHZ = 2472, 2412


@pytest.fixture(scope="module")
def readings(radar_testbed):
    said = radar_testbed.guest.run(f"wait {radar_testbed.readings_pid}; cat readings.log", timeout_s=360)
    assert "Traceback" not in said, said
    return json.loads(said.splitlines()[-1])


@pytest.fixture(scope="module")
def radar_channel(radar_testbed, readings):
    command = f"{guest_script('radar_channel.py')} wlan3 {EVERYWHERE_MHZ} {CHECKED_MHZ}"
    return json.loads(radar_testbed.guest.run(command, timeout_s=300).splitlines()[-1])


@pytest.fixture(scope="module")
def pair(radar_testbed, radar_channel):
    """Two agents. A channel is the faster the less it is allowed, so the planner would take it if it could."""
    bed = radar_testbed
    capacities_mbps = {UNCHECKED_MHZ: 6, CHECKED_MHZ: 5, NOT_IN_THE_US_MHZ: 3, EVERYWHERE_MHZ: 1}
    bed.start_controller(bed.write_scenario({"a": {}, "b": {}}, capacities_mbps, links=[{"a": "a", "b": "b"}]))
    return bed


def planned_mhz(bed):
    return set().union(*(channels_of(plan.frame) for plan in bed.plans().values()))


def simulate_radar(bed, mhz, enter=""):
    """On a card that belongs to no agent. It reports radar on the channel that it was brought up on."""
    bed.guest.run(
        f"{enter} sh -ec 'ip link set wlan2 down; iw wlan2 set type monitor; ip link set wlan2 up;"
        f" iw wlan2 set freq {mhz}; ip link set wlan2 down; ip link set wlan2 up'"
        " && echo 1 > /sys/kernel/debug/ieee80211/phy2/hwsim/dfs_simulate_radar"
    )


def test_rules_over_netlink_agree_with_those_that_iw_prints(readings):
    (live, recorded), (live_outdoors, recorded_outdoors) = readings["rules"]
    assert live == recorded
    assert live_outdoors == recorded_outdoors
    assert {2412, 2472, 5180, 5745} <= set(live)
    assert not {2484, CHECKED_MHZ, UNCHECKED_MHZ, 5500} & set(live)
    assert set(live) - set(live_outdoors) == {5180, 5200, 5220, 5240}


def test_the_survey_over_netlink_agrees_with_the_one_that_iw_prints(readings):
    live, recorded = readings["survey"]
    assert live == recorded
    assert any(active_ms and busy_ms for active_ms, busy_ms, _, _ in live.values())


def test_a_card_whose_counters_stand_still_finds_nothing_free(readings):
    assert readings["monitor"] == [[], "unsensed: the survey has no active time"]


def test_a_wrong_interface_is_told_with_the_right_ones(readings):
    assert "wlan9: no such Wi-Fi interface" in readings["missing"]
    assert "wlan3" in readings["missing"]


def test_a_monitor_takes_its_power_limit_with_or_without_a_change_of_channel_and_is_given_back_without(readings):
    assert readings["power"] == [20, 11, 7, 15, 9, 20]


def test_a_card_serves_one_driver(readings):
    assert "in use by an agent" in readings["twice"]


def test_a_lawful_radar_channel_is_not_offered_since_this_kernel_sends_nothing_there(radar_channel):
    """Nothing is echoed there, and that shows it even if the kernel's version does not."""
    assert radar_channel == {"lawful": True, "offered": [EVERYWHERE_MHZ], "mute": [CHECKED_MHZ]}


def test_only_a_channel_that_carries_traffic_is_planned(pair):
    pair.await_frame(lambda channels: channels == {NOT_IN_THE_US_MHZ})
    assert pair.free_mhz("b") == [EVERYWHERE_MHZ, NOT_IN_THE_US_MHZ]
    assert "silently drops frames injected on radar channels" in (pair.folder / "b.log").read_text()
    pair.ping("b", "a")


def test_radar_closes_a_channel_that_had_passed_its_check(radar_testbed, radar_channel):
    command = f"{guest_script('verdict.py')} wlan3 {CHECKED_MHZ}"
    simulate_radar(radar_testbed, CHECKED_MHZ)
    radar_testbed.until(lambda: "closed for radar by the kernel" in radar_testbed.guest.run(command, timeout_s=300))


def test_a_new_domain_takes_a_channel_out_of_the_plan(pair):
    pair.await_frame(lambda channels: channels == {NOT_IN_THE_US_MHZ})
    pair.guest.run("iw reg set US")
    pair.await_frame(lambda channels: channels == {EVERYWHERE_MHZ})
    for node in "ab":
        pair.until(lambda node=node: pair.free_mhz(node) == [EVERYWHERE_MHZ])
    pair.ping("b", "a")
    assert planned_mhz(pair) == {NOT_IN_THE_US_MHZ, EVERYWHERE_MHZ}


def test_radar_closes_even_a_channel_that_the_kernel_leaves_open(pair):
    """There the event is all that tells of it, and only the namespace of the card that saw it is told."""
    pair.until(lambda: EVERYWHERE_MHZ in pair.free_mhz("a"))
    pair.guest.run("iw phy2 set netns name a")
    simulate_radar(pair, EVERYWHERE_MHZ, "ip netns exec a")
    pair.until(lambda: EVERYWHERE_MHZ not in pair.free_mhz("a"))
    pair.until(lambda: EVERYWHERE_MHZ not in channels_of(max(pair.plans().items())[1].frame))
