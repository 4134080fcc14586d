"""Three unmodified agents on mac80211_hwsim, in one boot. Each test leaves the mesh running but the last."""

import json
import re

import pytest

from hardware.wifi.testbed import channels_of

pytestmark = pytest.mark.timeout(900)

NEAR_MHZ, FAR_MHZ = [2412, 2462], [2437, 5180]


@pytest.fixture(scope="module")
def discovered(line_testbed):
    bed = line_testbed
    # Card c starts as a monitor with settings of its own, and the others as they come.
    bed.guest.run(
        "ip netns exec c sh -ec 'iw wlan0 set type monitor; ip link set wlan0 up alias roof; iw wlan0 set freq 2422'"
    )
    bed.before = {node: card_state(bed, node) for node in "abc"}
    for node in "abc":
        bed.start_agent(node)
    bed.listen(dict(enumerate(NEAR_MHZ + FAR_MHZ, 3)))
    unlinked = bed.write_scenario({node: {} for node in "abc"}, {2412: 6, 5180: 6})
    pairs = bed.discover(unlinked, bed.folder / "measured.json")
    return pairs, json.loads((bed.folder / "measured.json").read_text())


@pytest.fixture(scope="module")
def mesh(line_testbed, discovered):
    """On the measured links. The two ends share no channel, so the one radio of b has to hop."""
    _, scenario = discovered
    overrides = {"a": {"channels": NEAR_MHZ}, "b": {}, "c": {"channels": FAR_MHZ}}
    path = line_testbed.write_scenario(overrides, dict.fromkeys(NEAR_MHZ + FAR_MHZ, 6), links=scenario["links"])
    line_testbed.start_controller(path)
    # Frames are compared with one plan, which probes and a busy machine's losses would keep replacing.
    line_testbed.set_policy(adapt=False)
    line_testbed.await_frame()
    return line_testbed


def card_state(bed, node):
    said = bed.guest.run(f"ip netns exec {node} iw wlan0 info; ip -n {node} link show wlan0")
    monitor = "type monitor" in said
    wanted = r"type \w+|[<,]UP\b|alias .*" + (r"|channel .*" if monitor else "")
    return re.findall(wanted, said)


def overhear_pings(bed):
    """A frame of slots, and what the listeners heard of some pings while it was in force."""

    def attempt():
        if not (in_force := bed.frame_in_force()):
            return None
        since_s = bed.now_s()
        bed.ping("c", "a", count=4)
        bed.until(lambda: bed.heard(since_s + 3 * in_force[1].duration_s))
        heard = bed.heard(since_s)
        return bed.frame_in_force() == in_force and (in_force[1], heard)

    return bed.until(attempt)


def faults_of_schedule(frame, heard):
    """The guest's clock is not the controller's, so one offset must put every frame into a slot of its link."""
    slots = [{(cell.channel, frozenset((cell.a, cell.b))) for cell in slot} for slot in frame.slots]
    uses = [(one.at_s, (one.mhz, frozenset((one.sender, one.receiver)))) for one in heard]
    planned, used = set().union(*slots), {use for _, use in uses}
    assert used <= planned
    if used != planned or {one.sender for one in heard} != set("abc"):
        return f"of {planned}, only {used} were heard, from { ({one.sender for one in heard}) }"

    def strays(offset_s):
        return sum(use not in slots[int((at_s + offset_s) * 1e6 // frame.slot_us) % len(slots)] for at_s, use in uses)

    count = min(strays(frame.duration_s * step / 500) for step in range(500))
    return f"{count} of {len(uses)} frames were outside their slots" if count else None


def frame_that_is_kept_to(bed):
    """A busy host can halt the guest between its look at the clock and its sending. A fault of ours would recur."""
    faults = []
    for _ in range(3):
        frame, heard = overhear_pings(bed)
        if not (fault := faults_of_schedule(frame, heard)):
            return frame
        faults.append(fault)
    raise AssertionError(f"{faults}\n{bed.logs()}")


def test_discovery_finds_the_links_that_hwsim_was_given(discovered):
    pairs, scenario = discovered
    assert {pair["a"] + pair["b"]: pair["verdict"] for pair in pairs} == {"ab": "link", "bc": "link", "ac": "apart"}
    assert [link["a"] + link["b"] for link in scenario["links"]] == ["ab", "bc"]
    assert not scenario.get("hears")


def test_a_ping_crosses_two_hops_and_frames_keep_to_their_slots_and_channels(mesh):
    assert len(frame_that_is_kept_to(mesh).channels_by_radio()["b", 0]) == 2


def test_hopping_starts_no_process(mesh):
    forks = mesh.guest.run("grep processes /proc/stat; sleep 3; grep processes /proc/stat").split()
    assert int(forks[3]) - int(forks[1]) < 5  # sleep and grep are two, and b retunes six times


def test_traffic_moves_when_its_channels_are_withdrawn(mesh):
    withdrawn = channels_of(mesh.await_frame())
    mesh.guest.run(f"echo {' '.join(map(str, withdrawn))} > /run/taken-b")
    mesh.await_frame(withdrawn.isdisjoint)
    assert channels_of(frame_that_is_kept_to(mesh)) == set(NEAR_MHZ + FAR_MHZ) - withdrawn


def test_a_card_that_is_retuned_behind_the_agents_back_is_reported_and_taken_up_again(mesh):
    def noticed():
        mesh.guest.run("ip netns exec a iw wlan0 set freq 2427")
        return "but is on 2427 MHz" in (mesh.folder / "controller.log").read_text()

    mesh.until(noticed)
    mesh.await_frame()
    mesh.ping("c", "a")


def test_links_are_measured_and_traffic_goes_round_one_that_falls_deaf(mesh):
    def links():
        return {link["a"] + link["b"]: link for link in mesh.status()["measured"]["links"]}

    def ways_from_c():
        in_force = mesh.frame_in_force()
        return in_force and {"".join(route.path) for route in mesh.plans()[in_force[0]].routes["c"]}

    def dead_links():
        """A busy machine can make any link lossy for a while."""
        return {"".join(alarm["nodes"]) for alarm in mesh.status()["alarms"] if alarm["name"] == "link.dead"}

    mesh.set_groups(0b101, 0b011, 0b110)
    mesh.guest.run("rm -f /run/taken-b")
    triangle = [{"a": a, "b": b} for a, b in ("ab", "bc", "ac")]
    mesh.write_scenario({node: {} for node in "abc"}, {NEAR_MHZ[0]: 6}, links=triangle)
    mesh.reload()
    mesh.set_policy(adapt=True)
    mesh.until(lambda: ways_from_c() == {"ca"})
    mesh.ping("c", "a", count=2)
    direct = mesh.until(lambda: (link := links().get("ac")) and link["delivery"] and link["delivered_mbps"] and link)
    assert min(direct["sent"], direct["received"]) > 0
    assert -100 < direct["signal_dbm"] < 0
    assert direct["rate_mbps"] == 6
    mesh.until(lambda: not dead_links())

    mesh.set_groups(0b001)
    mesh.until(lambda: dead_links() == {"ac"})
    mesh.until(lambda: ways_from_c() == {"cba"})
    mesh.ping("c", "a", count=2)
    assert dead_links() == {"ac"}


def test_each_frame_goes_at_the_rate_that_its_cell_was_planned_at(mesh):
    def rates(frame):
        return {(frozenset((cell.a, cell.b)), cell.mbps) for slot in frame.slots for cell in slot}

    planned = {(frozenset("ab"), 54), (frozenset("bc"), 12)}
    mesh.set_groups(0b01, 0b11, 0b10)
    mesh.set_policy(adapt=False)  # or hwsim's own signals would replace these
    signals = [{"from": "a", "to": "b", "dbm": -60}, {"from": "b", "to": "c", "dbm": -82}]
    radio = {"noise_dbm": -94, "rates": "802.11a"}
    mesh.write_scenario({node: {} for node in "abc"}, {NEAR_MHZ[0]: 54}, radio=radio, signals=signals)
    mesh.reload()
    mesh.until(lambda: rates(mesh.await_frame()) == planned)
    since_s = mesh.now_s() + 1
    mesh.until(lambda: len({(one.sender, one.receiver) for one in mesh.heard(since_s)}) >= 4)
    assert {(frozenset((one.sender, one.receiver)), one.mbps) for one in mesh.heard(since_s)} == planned


def test_cards_are_given_back_as_they_were_even_after_a_kill(mesh):
    assert all(card_state(mesh, node) != mesh.before[node] for node in "abc")
    assert [mesh.stop_agent(node) for node in "ab"] == [0, 0]
    mesh.stop_agent("c", "KILL")
    mesh.start_agent("c")
    mesh.await_agents()
    assert mesh.stop_agent("c") == 0
    assert {node: card_state(mesh, node) for node in "abc"} == mesh.before
