"""A cell's rate on its way from the schedule to a driver, and the rates that an agent announces."""

import json
from contextlib import ExitStack

import pytest

from agent.devices import BANDS, CHANNELS, Card
from agent.test_core import SCHEDULE, Bench
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers import Received
from fairmesh_agent.hardware.frequencies import Range, Ranges
from fairmesh_agent.hardware.limits import Limits, OpenDriver
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.hardware.radios import RadioBank
from fairmesh_agent.protocol.codec import encode
from fairmesh_agent.protocol.messages import LISTENING, PROBING, Grid, Probes, Turns
from fairmesh_agent.runtime.probing import Prober

TWO_RATES = SCHEDULE._replace(
    revision=2, grid=Grid(20_000, 2_000, 2), turns=(Turns(0, 1, "roof", (1,), 6), Turns(0, 1, "roof", (2,), 54))
)


class RatedBench(Bench):
    def activate_at_rate(self, radio, channel, peer, start_s, until_s, mbps):
        self.windows.append([start_s, until_s, mbps])


class SwitchingCard(Card):
    slot_rates_mbps = (6, 12, 54)

    def activate_at_rate(self, radio, channel, peer, start_s, until_s, mbps):
        self.mbps = mbps


class SteadyCard(Card):
    def rate_mbps(self, channel):
        return 12


def bank_of(*drivers, **limits):
    bank = RadioBank([OpenDriver("card", one, Limits(**limits)) for one in drivers], Ranges([Range(0, 6000)]))
    bank.set_channels(CHANNELS, BANDS)
    return bank


def test_a_driver_is_told_each_slots_rate_and_one_that_knows_no_rates_gets_the_same_windows():
    rated, plain = (kind().hear(TWO_RATES).run_to(1).windows[10:14] for kind in (RatedBench, Bench))
    assert [window[2] for window in rated] == [(6, 54)[int(window[0] / 0.02) % 2] for window in rated]
    assert [window[:2] for window in rated] == plain


def test_a_cell_that_is_carried_over_to_a_new_controller_goes_no_faster_than_either_allows():
    def rates_under(incarnation, schedule, carry_from_us=None):
        sent_s = bench.report()["sent_s"]
        lease = bench.lease._replace(incarnation=incarnation, echo_s=sent_s, time_s=sent_s, timebase=5)
        bench.core.receive(encode(lease._replace(carry_from_us=carry_from_us)), sent_s)
        bench.hear(schedule._replace(incarnation=incarnation, revision=1)).run_to(bench.now_s + 0.6)
        return {window[2] for window in bench.windows[-6:]}

    bench = RatedBench().run_to(0.6)
    steady = TWO_RATES._replace(turns=(Turns(0, 1, "roof", (3,), 24),))
    assert rates_under(2, TWO_RATES) == {6, 54}
    assert rates_under(3, steady, carry_from_us=0) == {6, 24}
    assert rates_under(3, steady) == {24}


@pytest.mark.parametrize(
    ("kind", "limits", "announced"),
    [
        (SwitchingCard, {}, (6, 12, 54)),
        (SwitchingCard, {"rate_mbps": 20}, (6, 12)),
        (SwitchingCard, {"rate_mbps": 6, "rates_mbps": (54, 6)}, (6, 54)),
        (SteadyCard, {}, (12,)),
        (SteadyCard, {"rate_mbps": 54}, (12,)),
        (Card, {"rate_mbps": 2}, (2,)),
        (Card, {"rates_mbps": (2,)}, (2,)),
        (Card, {}, None),
    ],
)
def test_a_radio_announces_the_rates_that_both_its_driver_and_its_profile_have(kind, limits, announced):
    assert [ability.rates_mbps for ability in bank_of(kind(), **limits).abilities] == [announced]


@pytest.mark.parametrize(("asked", "sent", "paced"), [(54, 54, 54), (48, 12, 12), (2, 6, 2)])
def test_a_driver_gets_only_rates_that_it_has_and_frames_no_faster_than_it_sends(asked, sent, paced):
    bank = bank_of(card := SwitchingCard(), SteadyCard())
    bank.activate_at_rate(0, 1, "peer", 1e9, 2e9, asked)
    assert card.mbps == sent
    assert [bank.pace_at_rate(radio, 1, asked)[0] for radio in (0, 1)] == [paced, min(asked, 12)]


def test_rates_that_the_driver_lacks_are_refused_before_a_device_is_opened():
    with pytest.raises(InputError, match=r"ath9k.*rates_mbps has 11, and the driver's rates are 6, 9, "):
        Profile("ath9k", "a", ["rates_mbps=6,11"]).radios[0].open()
    with pytest.raises(InputError, match=r"usrp.*rates_mbps must be a single rate"):
        Profile("usrp", "a", ["radios.rates_mbps=[1, 2]"]).radios[0].open()


def test_the_emulated_driver_takes_any_rate_for_one_window(tmp_path):
    with ExitStack() as stack:
        bank = Profile("emulated", "a", [f"radios.driver.trace_file={tmp_path / 'trace'}"]).open_radios(stack)
        bank.set_channels(CHANNELS, BANDS)
        assert (bank.abilities, bank.slot_rates_mbps) == (None, ())
        bank.activate_at_rate(0, 1, "b", 1e9, 2e9, 5.5)
        bank.activate(0, 1, "b", 2e9, 3e9)
    assert [json.loads(line).get("mbps") for line in (tmp_path / "trace").read_text().splitlines()] == [5.5, None]


def test_probes_are_reported_with_the_mean_of_the_strengths_that_the_driver_gave():
    class Recorder(Card):
        def send(self, radio, frame):
            self.frame = frame

    def probe_of(node):
        prober = Prober(node, card := Recorder(), card, lambda: 0.5)
        prober.activate(0, 1, PROBING, 0, 1)
        prober.on_deadline()
        return card.frame

    listener = Prober("a", card := Card(), card)
    listener.activate(0, 1, LISTENING, 0, 1)
    for node, dbm in (("b", -60), ("b", None), ("c", None), ("b", -65)):
        listener.hear(Received(0, probe_of(node), 0.5, dbm))
    assert listener.counts() == (Probes("b", 1, 3, -62.5), Probes("c", 1, 1, None))
    listener.activate(0, 2, LISTENING, 1, 2)
    listener.hear(Received(0, probe_of("b"), 1.5, -80))
    assert listener.counts() == (Probes("b", 2, 1, -80),)
