#!/usr/bin/python3
"""A packet radio for fairmesh-agent's gnuradio driver. Run it with the Python that has GNU Radio 3.10."""

import argparse
import itertools
import math
import signal
import sys
import time
from contextlib import closing
from pathlib import Path

import modem
from gate import Gate
from gnuradio import gr, zeromq


class PacketRadio(gr.top_block):
    def __init__(self, radio, bit_rate, to_flowgraph, from_flowgraph):
        super().__init__("fairmesh")
        samples_per_bit = round(radio.sample_rate / bit_rate)
        facts = {
            "bit_rate": bit_rate,
            "width": modem.WIDTH_IN_BIT_RATES * bit_rate,
            "overhead": 8 * modem.OVERHEAD_BYTES / bit_rate,
        }
        from_agent = bound(zeromq.pull_msg_source, to_flowgraph)
        to_agent = bound(zeromq.pub_msg_sink, from_flowgraph)
        # GNU Radio does not keep blocks that are written in Python alive.
        self.framer, self.gate = modem.Framer(), Gate(radio, samples_per_bit, facts)
        self.deframer = modem.Deframer(bit_rate, self.gate.heard)
        self.sender = [*modem.modulator(samples_per_bit), self.gate]
        self.receiver = [radio.attach(self), *modem.demodulator(samples_per_bit), self.deframer]
        self.msg_connect(from_agent, "out", self.gate, "in")
        self.msg_connect(from_agent, "out", self.framer, "in")
        self.msg_connect(self.framer, "out", self.sender[0], "pdus")
        self.msg_connect(self.gate, "out", to_agent, "in")
        for chain in (self.sender, self.receiver):
            for source, sink in itertools.pairwise(chain):
                self.connect(source, sink)


def bound(block, endpoint):
    try:
        return block(endpoint, timeout=100, bind=True)
    except RuntimeError as error:
        raise RuntimeError(f"cannot listen at {endpoint!r}: {error}") from None


def number(text):
    if not math.isfinite(float(text)):
        raise ValueError(text)
    return float(text)


def parse_flags():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--radio", choices=["air", "uhd", "soapy"], required=True, help="simulated, a USRP, or a HackRF and the like")
    add("--to-flowgraph", default="tcp://127.0.0.1:5580", help="where to listen for commands and frames")
    add("--from-flowgraph", default="tcp://127.0.0.1:5581", help="where to publish answers and frames")
    add("--sample-rate", type=number, default=2e6, help="a second")
    add("--bit-rate", type=number, default=250e3, help="a second; a channel must be twice as many hertz wide")
    add("--device", default="", help="uhd, soapy: such as addr=192.168.10.2 or driver=hackrf")
    add("--rx-gain-db", type=number, default=20, help="uhd, soapy: the agent sets only the transmit gain")
    add("--air", type=Path, metavar="FOLDER", help="air: flowgraphs that share it hear each other")
    add("--air-centre-mhz", type=number, default=915, help="air: the same for all")
    add("--snr-db", type=number, default=25, help="air: over its whole width, from a sender with a gain of 0 dB")
    add("--error-hz", type=number, default=0, help="air: how far this radio's oscillator is off")
    flags = parser.parse_args()
    if not (
        flags.bit_rate >= 1 and flags.sample_rate % flags.bit_rate == 0 and flags.sample_rate >= 4 * flags.bit_rate
    ):
        parser.error("--sample-rate must be a whole multiple of --bit-rate, and at least 4 times it")
    if flags.radio == "air" and not flags.air:
        parser.error("--radio air needs --air FOLDER")
    return flags


def open_radio(flags):
    """Import only the chosen kind of radio, since each needs different libraries."""
    if flags.radio == "air":
        from air import Air

        return Air(flags.air, flags.air_centre_mhz * 1e6, flags.sample_rate, flags.snr_db, flags.error_hz)
    if flags.radio == "uhd":
        from usrp import Usrp

        return Usrp(flags.device, flags.sample_rate, flags.rx_gain_db)
    from soapy import Soapy

    return Soapy(flags.device, flags.sample_rate, flags.rx_gain_db)


def main():
    flags = parse_flags()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with closing(open_radio(flags)) as radio:
            graph = PacketRadio(radio, flags.bit_rate, flags.to_flowgraph, flags.from_flowgraph)
            graph.start()
            try:
                print("ready", flush=True)
                while True:
                    time.sleep(1)
            finally:
                graph.stop()
                graph.wait()
    except KeyboardInterrupt:
        pass
    except (RuntimeError, ImportError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
