"""Turns what an agent or a profile says of a radio's rates into what plans under summed power go by."""

from collections.abc import Sequence

from fairmesh.model.fields import MAX_MBPS, MIN_MBPS
from fairmesh.model.scenario import Radio
from fairmesh.model.signals import MAX_RATES, RadioModel


def with_rates(
    radio: Radio,
    rates_mbps: Sequence[float] | None,
    model: RadioModel | None,
    overheads_us: Sequence[int] | None = None,
) -> Radio:
    """`rates_mbps` are those that the radio can switch between: empty for any, and None if it cannot change rate.

    `overheads_us` has a figure for each of them. Without summed power no cell has a rate, and the radio stays as it is.
    """
    if model is None or (rates_mbps is not None and not rates_mbps):
        return radio
    overhead_us = dict(zip(rates_mbps or (), overheads_us or (), strict=False))
    if rates_mbps is None:
        # An agent that knows nothing of cells' rates keeps one pace on a link, so it must get one rate in all slots.
        if (mbps := min(radio.rates_mbps or (), default=radio.rate_mbps)) is None:
            # Its rate is unknown. A cap, unlike a list, still lets it use a channel or link that is slower yet.
            return radio.model_copy(update={"rate_mbps": min(rate.mbps for rate in model.rates)})
        rates_mbps = (mbps,)
    if not (usable := sorted({float(mbps) for mbps in rates_mbps if MIN_MBPS <= mbps <= MAX_MBPS})[:MAX_RATES]):
        return Radio(channels=())
    overheads = tuple(overhead_us.get(mbps, radio.overhead_us_at(mbps)) for mbps in usable)
    differing = overheads if set(overheads) != {radio.frame_overhead_us} else None
    return radio.model_copy(update={"rate_mbps": usable[-1], "rates_mbps": tuple(usable), "overheads_us": differing})
