"""Judges one node's sending. Each fix is for the sending node, unless it says otherwise."""

import inspect
import math
from collections.abc import Iterable, Iterator, Sequence
from statistics import median

from fairmesh_agent.common.text import listed
from fairmesh_agent.hardware.doctor import Finding
from fairmesh_agent.hardware.doctor.devices import with_headroom_us
from fairmesh_agent.hardware.doctor.pair.figures import GRACE_S, PeerClock
from fairmesh_agent.hardware.doctor.pair.messages import Ready, Trial
from fairmesh_agent.hardware.doctor.pair.sender import MAX_RETUNE_S
from fairmesh_agent.hardware.doctor.pair.station import RADIO_FAILED, Radio
from fairmesh_agent.hardware.drivers import FrameDriver

_GOOD_DELIVERY, _POOR_DELIVERY = 0.9, 0.5
_RATE_TOLERANCE = 0.1
_FEW_LATE, _MANY_LATE = 0.01, 0.1
_NAMED = 4
_MEASURED = "run with the measured profile"


def is_slow(trial: Trial) -> bool:
    mbps = trial.reported_mbps or trial.timed_high_mbps
    return bool(mbps and trial.claimed_mbps and mbps < trial.claimed_mbps * (1 - _RATE_TOLERANCE))


def is_fast(trial: Trial) -> bool:
    """Only a rate that was asked for can be too fast, since a profile's `rate_mbps` is a cap."""
    mbps = trial.reported_mbps or (trial.timed_mbps and trial.timed_low_mbps)
    return bool(mbps and trial.asked_mbps and mbps > trial.asked_mbps * (1 + _RATE_TOLERANCE))


def is_sure(trial: Trial) -> bool:
    """Whether the true rate is known closely enough to confirm a claim."""
    low_mbps, high_mbps = trial.timed_low_mbps, trial.timed_high_mbps
    return bool(trial.reported_mbps or (low_mbps and high_mbps and high_mbps < low_mbps * (1 + 2 * _RATE_TOLERANCE)))


def needed_latency_us(trials: Iterable[Trial]) -> int:
    return with_headroom_us(max((t.latency_p95_us or 0) + (t.clock_error_us or 0) for t in trials))


def latency_setting(radio: Radio, latency_us: int) -> tuple[str, float] | None:
    """Return the driver's setting and its value, if it has one under either of the usual names."""
    settings = inspect.signature(type(radio.opened.driver)).parameters
    choices = (("latency_us", latency_us), ("latency_s", latency_us / 1e6))
    return next((choice for choice in choices if choice[0] in settings and latency_us <= 1e6), None)


def judge_radio(name: str, radio: Radio, trials: Sequence[Trial]) -> Iterator[Finding]:
    """`name` says which radio sent to which node."""
    if stopped := [trial for trial in trials if trial.trouble]:
        broke = [trial for trial in stopped if RADIO_FAILED in str(trial.trouble)]
        detail = f"{_places(broke or stopped)} not fully checked: {(broke or stopped)[0].trouble}"
        fix = "`fairmesh-agent sense` shows which channels are free"
        if broke:
            fix = "run `fairmesh-agent doctor` there; if only some channels fail, leave them out of --allow-mhz"
        failed = broke or not any(trial.sent for trial in trials)
        yield Finding(f"channels {name}", "failed" if failed else "warning", detail, fix)
    carried = [trial for trial in trials if trial.received]
    latency = _latency(f"latency {name}", radio, carried) if carried else None
    if tried := [trial for trial in trials if trial.sent and (trial.received or not trial.trouble)]:
        delivery = _delivery(f"delivery {name}", tried)
        if delivery.fix and latency and latency.verdict == "failed":
            delivery = delivery._replace(fix=f"mend the latency first, as late frames may be dropped; {delivery.fix}")
        yield delivery
    if latency:
        yield _rate(f"rate {name}", carried)
        yield latency
    if carried or any(trial.late_by_driver for trial in tried):
        yield _late(f"late frames {name}", tried)


def _share(trial: Trial) -> float:
    return min(trial.received / trial.sent, trial.long_received / trial.long_sent if trial.long_sent else 1)


def _delivery(check: str, trials: Sequence[Trial]) -> Finding:
    sent, received = sum(t.sent for t in trials), sum(t.received for t in trials)
    figures, detail = {"sent": float(sent), "received": float(received)}, f"{received} of {sent} frames arrived"
    links: dict[tuple[float, float, int], list[Trial]] = {}
    for trial in trials:
        links.setdefault((trial.centre_mhz, trial.width_mhz, trial.peer_radio), []).append(trial)
    best = [max(some, key=lambda trial: (_share(trial), trial.received)) for some in links.values()]
    if damaged := sum(trial.damaged for trial in trials):
        fix = "the receiving driver must drop a frame whose checksum is wrong"
        return Finding(check, "failed", f"{detail}, and {damaged} more arrived damaged", fix, figures)
    if not received:
        fix = (
            "see to antennas, range and gain. If the other direction works, either this radio does not transmit or "
            "the other does not receive: check each against a third"
        )
        return Finding(check, "failed", f"none of {sent} frames arrived", fix, figures)
    if dead := [trial for trial in best if not trial.received]:
        fix = "a kernel or card may drop frames there without a word; leave those channels out of --allow-mhz"
        return Finding(check, "failed", f"{detail}, and none on {_places(dead)}", fix, figures)
    if short := [trial for trial in best if trial.long_sent and not trial.long_received]:
        detail += f", and none of {short[0].long_bytes} bytes on {_places(short)}"
        return Finding(check, "failed", detail, "lower the driver's max_frame_bytes", figures)
    fix = "move the nodes closer, or further apart if they touch; see to antennas and gain, or use a quieter channel"
    if poor := [trial for trial in best if _share(trial) < _GOOD_DELIVERY]:
        worst = min(map(_share, poor))
        detail += f"; as few as {worst:.0%} on {_places(poor)}"
        return Finding(check, "failed" if worst < _POOR_DELIVERY else "warning", detail, fix, figures)
    if poor := [trial for trial in trials if _share(trial) < _GOOD_DELIVERY]:
        rates = _some(_mbps(trial.claimed_mbps) for trial in poor)
        fix = "a faster rate needs a stronger signal; if it is no better close up, take it out of rates_mbps"
        return Finding(check, "warning", f"{detail}; under {_GOOD_DELIVERY:.0%} at {rates} Mb/s", fix, figures)
    return Finding(check, "ok", detail, None, figures)


def _rate(check: str, trials: Sequence[Trial]) -> Finding:
    if wrong := [trial for trial in trials if is_slow(trial) or is_fast(trial)]:
        worst = min(wrong, key=lambda trial: (trial.true_mbps or 0) / (trial.claimed_mbps or 1))
        detail = (
            f"it does not keep to {_some(_mbps(trial.claimed_mbps) for trial in wrong)} Mb/s on {_places(wrong)}: "
            f"for {_mbps(worst.claimed_mbps)} it sends at {_mbps(worst.true_mbps)}"
        )
        harm = "frames would run past their slots" if is_slow(worst) else "frames would need more signal than planned"
        figures = {"claimed_mbps": worst.claimed_mbps or 0, "true_mbps": worst.true_mbps or 0}
        return Finding(check, "failed", detail, f"{harm}; {_MEASURED}, which claims only what it did", figures)
    fix = "a claimed rate is unconfirmed; run again on idle nodes, with more --trains"
    if not (known := [trial for trial in trials if is_sure(trial)]):
        detail = "the receiving driver reports no rate, and the frames were too fast, few or uneven to time closely"
        claims = any(trial.claimed_mbps for trial in trials)
        return Finding(check, "warning", detail, fix) if claims else Finding(check, "skipped", detail)
    how = "as the receiver reports" if all(trial.reported_mbps for trial in known) else "by the frames' spacing"
    rates = sorted(trial.true_mbps or 0 for trial in known)
    detail = f"{' to '.join(dict.fromkeys(map(_mbps, (rates[0], rates[-1]))))} Mb/s {how}"
    figures = {"slowest_mbps": rates[0], "fastest_mbps": rates[-1]}
    if unknown := len(trials) - len(known):
        return Finding(check, "warning", f"{detail}; {unknown} of {len(trials)} trials were too uneven", fix, figures)
    return Finding(check, "ok", detail, None, figures)


def _latency(check: str, radio: Radio, trials: Sequence[Trial]) -> Finding:
    driver = radio.opened.driver
    assert isinstance(driver, FrameDriver)
    usual_us, high_us = median(t.latency_us or 0 for t in trials), max(t.latency_p95_us or 0 for t in trials)
    error_us, claimed_us = median(t.clock_error_us or 0 for t in trials), driver.latency_s * 1e6
    figures = {"median_us": usual_us, "p95_us": high_us, "error_us": error_us, "driver_us": claimed_us}
    detail = (
        f"median {usual_us:.0f} us, 95% within {high_us:.0f} us, give or take {error_us:.0f}; "
        f"the driver says {claimed_us:.0f} us"
    )
    if high_us <= (limit_us := claimed_us + error_us + GRACE_S * 1e6):
        return Finding(check, "ok", detail, None, figures)
    needed_us = needed_latency_us(trials)
    if setting := latency_setting(radio, needed_us):
        fix = f"{_MEASURED}, or use --set radios.{radio.kind}.driver.{setting[0]}={setting[1]:g}"
    else:
        fix = f"the driver has no setting for it; its latency_s should be {needed_us / 1e6:g}"
    return Finding(check, "failed" if usual_us > limit_us else "warning", detail, fix, figures)


def _late(check: str, trials: Sequence[Trial]) -> Finding:
    sent, late, counted = (sum(getattr(t, name) for t in trials) for name in ("sent", "late", "late_by_driver"))
    figures = {"sent": float(sent), "late": float(late), "late_by_driver": float(counted)}
    detail = f"{late} of {sent} arrived too late for the end of a slot; the driver counts {counted} late or dropped"
    if (share := max(late, counted) / sent) <= _FEW_LATE:
        return Finding(check, "ok", detail, None, figures)
    fix = f"{_MEASURED}; if some are still late, use a longer guard, a quieter channel or `nice -n -10`"
    return Finding(check, "failed" if share > _MANY_LATE else "warning", detail, fix, figures)


def judge_hop(name: str, radio: Radio, hop_s: float | None) -> Finding:
    check, declared_us = f"hop {name}", radio.opened.limits.retune_us
    if hop_s is None:
        return Finding(check, "skipped", "it takes two free channels, and frames that arrive on one")
    if hop_s == math.inf:
        fix = "give the radio a single channel with --allow-mhz"
        return Finding(check, "failed", f"no frame gets through even {MAX_RETUNE_S:g} s after a retune", fix)
    figures = {"through_us": hop_s * 1e6, "profile_us": float(declared_us)}
    if round(hop_s * 1e6) <= declared_us:
        return Finding(check, "ok", f"frames get through after the profile's retune of {declared_us} us", None, figures)
    detail = f"frames get through only {hop_s * 1e6:.0f} us after a retune; the profile says {declared_us} us"
    fix = f"{_MEASURED}, or use --set radios.{radio.kind}.retune_us={with_headroom_us(hop_s * 1e6)}"
    return Finding(check, "failed", detail, fix, figures)


def judge_clock(name: str, clock: PeerClock, own: Ready, other: Ready, max_drift_ppm: float) -> Finding:
    check = f"clock {name}"
    if not clock.history:
        return Finding(check, "skipped", "nothing was sent")
    _, offset_s, error_s, _ = min(clock.history, key=lambda one: one.error_s)
    apart_s = offset_s + other.wall_offset_s - own.wall_offset_s
    figures = {"error_us": error_s * 1e6, "system_clocks_apart_us": apart_s * 1e6}
    detail = f"round trips give the time within {error_s * 1e6:.0f} us; system clocks differ by {apart_s * 1e3:.2f} ms"
    if drift := clock.drift_ppm():
        figures |= {"drift_ppm": drift[0], "drift_error_ppm": drift[1]}
        detail += f"; drift {round(drift[0])} ppm, give or take {drift[1]:.0f}"
    if own.wall_error_s is not None and other.wall_error_s is not None:
        if abs(apart_s) - error_s > (claimed_s := own.wall_error_s + other.wall_error_s):
            fix = f"they claim {claimed_s * 1e3:.3g} ms; see to chrony or PTP, or use --set agent.clock=estimate"
            return Finding(check, "failed", detail, fix, figures)
    elif error_s > GRACE_S:
        fix = f'over such a network, use a guard of {with_headroom_us(2e6 * error_s)} us, or clock = "system"'
        return Finding(check, "warning", detail, fix, figures)
    if drift and abs(drift[0]) - drift[1] > max_drift_ppm:
        needed_ppm = math.ceil(abs(drift[0]) + drift[1])
        fix = f"radios could leave their slots; on both nodes, use --set agent.max_drift_ppm={needed_ppm}"
        return Finding(check, "failed", detail, fix, figures)
    return Finding(check, "ok", detail, None, figures)


def _mbps(mbps: float | None) -> str:
    return f"{mbps:g}" if mbps else "its own rate"


def _some(names: Iterable[str]) -> str:
    return listed(dict.fromkeys(names), _NAMED)


def _places(trials: Iterable[Trial]) -> str:
    return f"{_some(f'{trial.centre_mhz:.10g}' for trial in trials)} MHz"
