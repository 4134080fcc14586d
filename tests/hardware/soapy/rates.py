"""How often the detector, behind real SoapySDR, calls a channel taken; and how often theory says that it should."""

import math
import time
from contextlib import closing

from scipy import stats

from fairmesh_agent.hardware.sensors import SENSORS
from fairmesh_agent.protocol.messages import Band
from hardware.soapy.red_pitaya import NOISE_DBFS, RedPitaya

RATE_MHZ, WIDTH_MHZ, DWELL_US = 1.25, 0.04, 4000
# One tuning hears them all, so each look is one trial on each.
BANDS = {n: Band(n, 10.02 + 0.05 * n, WIDTH_MHZ) for n in (*range(9), *range(11, 20))}
# Time times bandwidth, less what a Hann window costs: mean(w^4) / mean(w^2)^2 = 35/18.
INDEPENDENT_SAMPLES = DWELL_US * WIDTH_MHZ * 18 / 35


def in_theory(snr_db, false_alarm_rate, margin_db=0):
    """The classic energy detector: chi-squared on noise, and noncentral chi-squared with a steady carrier."""
    freedom = 2 * INDEPENDENT_SAMPLES
    limit = stats.chi2.isf(false_alarm_rate, freedom) * 10 ** (margin_db / 10)
    if snr_db is None:
        return stats.chi2.sf(limit, freedom)
    return stats.ncx2.sf(limit, freedom, freedom * 10 ** (snr_db / 10))


def measured(snrs_db, looks, false_alarm_rate, margin_db=0, calibrated=False):
    """{SNR within the channel: (alarms, trials)}. The channels left over hold only noise, and count under None."""
    snr_of = dict.fromkeys(BANDS) | dict(zip(BANDS, snrs_db, strict=False))
    share_db = 10 * math.log10(WIDTH_MHZ / RATE_MHZ)
    carriers = {BANDS[n].centre_mhz * 1e6: snr_db + share_db for n, snr_db in snr_of.items() if snr_db is not None}
    settings = {"sample_rate_mhz": RATE_MHZ, "dwell_us": DWELL_US, "retune_us": 0, "buffer_us": 3000}
    settings |= {"false_alarm_rate": false_alarm_rate, "margin_db": margin_db}
    settings |= {"noise_floor_dbfs": NOISE_DBFS} if calibrated else {}
    with (
        closing(RedPitaya(lambda: carriers)) as radio,
        closing(SENSORS.load("soapy")(device=radio.device, **settings)) as sensor,
    ):
        sensor.quiet(0, math.inf)
        sensor.configure(BANDS)
        free_by_look, deadline_s = {}, time.monotonic() + 30 + looks / 5
        while len(free_by_look) < looks:
            assert time.monotonic() < deadline_s, sensor.explain()
            free, sensed_at_s = sensor.read(frozenset(BANDS), time.monotonic())
            if free:  # else the reading bears no look's time; on so many channels, noise always leaves one free
                free_by_look[sensed_at_s] = free
            time.sleep(0.003)
    trials = {snr_db: [] for snr_db in (None, *snrs_db)}
    for channel, snr_db in snr_of.items():
        trials[snr_db] += [channel not in free for free in free_by_look.values()]
    return {snr_db: (sum(alarms), len(alarms)) for snr_db, alarms in trials.items()}
