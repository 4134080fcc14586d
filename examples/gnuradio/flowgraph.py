#!/usr/bin/python3
"""A packet radio for fairmesh-agent's gnuradio driver. Run it with the Python that has GNU Radio 3.10."""

import argparse
import faulthandler
import itertools
import math
import signal
import sys
import time
from contextlib import closing
from pathlib import Path

import modem
import pmt
from gate import VERSION, Gate
from gnuradio import gr, zeromq
from watch import Watch

_WATCH_GAP_S = 0.1
_ENDING_S = 5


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
        to_agent = self._to_agent = bound(zeromq.pub_msg_sink, from_flowgraph)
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

    def report_death(self, cause):
        """Tell the agent without waiting for its question, since the thread that answers may be the dead one."""
        self.gate.death = cause
        self._to_agent.to_basic_block()._post(pmt.intern("in"), pmt.to_pmt({"version": VERSION, "error": cause}))
        time.sleep(2 * _WATCH_GAP_S)  # for the message to leave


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
    add("--rx-antenna", help="uhd, soapy: the port to receive on; a USRP's TX/RX unless given")
    add("--lead-ms", type=number, default=10, help="uhd: how early a burst is handed over; raise it if many are late")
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
    if flags.radio == "air" and flags.rx_antenna:
        parser.error("--radio air has no --rx-antenna")
    if not 0 < flags.lead_ms <= 500:
        parser.error("--lead-ms must be above 0, and at most 500")
    return flags


def open_radio(flags):
    """Import only the chosen kind of radio, since each needs different libraries."""
    if flags.radio == "air":
        from air import Air

        return Air(flags.air, flags.air_centre_mhz * 1e6, flags.sample_rate, flags.snr_db, flags.error_hz)
    if flags.radio == "uhd":
        from usrp import Usrp

        return Usrp(flags.device, flags.sample_rate, flags.rx_gain_db, flags.rx_antenna, flags.lead_ms / 1e3)
    from soapy import Soapy

    return Soapy(flags.device, flags.sample_rate, flags.rx_gain_db, flags.rx_antenna)


def main():
    flags = parse_flags()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    sys.setswitchinterval(0.001)  # a burst passes through several threads, and each would wait 5 ms for its turn
    watch = Watch()
    try:
        with closing(open_radio(flags)) as radio:
            graph = PacketRadio(radio, flags.bit_rate, flags.to_flowgraph, flags.from_flowgraph)
            watch.start(graph)
            try:
                print("ready", flush=True)
                while not (cause := watch.death()):
                    time.sleep(_WATCH_GAP_S)
                graph.report_death(cause)
                raise RuntimeError(cause)
            finally:
                faulthandler.dump_traceback_later(_ENDING_S, exit=True)  # a broken device may never let go
                graph.stop()
                graph.wait()
    except KeyboardInterrupt:
        pass
    except (RuntimeError, ImportError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
