"""Runs the example flowgraph with stand-ins for a B210's two UHD blocks and for SoapySDR's HackRF.

Usage, under GNU Radio's Python: stand_ins.py FLOWGRAPH FLAGS..., where --device is FOLDER/NAME. Devices that share the
folder hear each other. NAME.log gets a line of JSON for what the device did, and a word in NAME.fault breaks it.

They follow gr-uhd's usrp_sink_impl.cc, UHD's b200_impl.cpp and ad9361_device.cpp, and SoapyHackRF. Their methods are
checked against the installed bindings, whose own types they return. To spare the processor, an idle receiver gives
fewer samples than a real one.
"""

import inspect
import json
import re
import runpy
import sys
import time
from pathlib import Path

import numpy as np
import pmt
import SoapySDR
from gnuradio import gr, uhd
from SoapySDR import SOAPY_SDR_RX as RX
from SoapySDR import SOAPY_SDR_TX as TX


def stands_in_for(real):
    """Each public method must be the real class's too, and no other of the real class's own can be called."""

    def check(stand_in):
        ours = [one for one in stand_in.__mro__ if one.__module__ == __name__]
        for name, method in (item for one in ours for item in vars(one).items() if not item[0].startswith("_")):
            bound = getattr(real, name)
            if name != "work" and real.__module__.startswith("gnuradio"):
                # pybind11 gives signatures only as text, one for each overload.
                overloads = re.findall(rf"{name}\((self.*)\) ->", bound.__doc__)
                names = list(inspect.signature(method).parameters)
                assert names in [re.findall(r"(\w+): ", overload) for overload in overloads], bound.__doc__
        return stand_in

    return check


class Site:
    """A device's place on the air. Each burst is a file, named by its sender, time and frequency."""

    def __init__(self, device):
        self._path, self._random = Path(device), np.random.default_rng(1)
        self._seen = set(self._path.parent.glob("*.burst"))

    def log(self, **event):
        with self._path.with_suffix(".log").open("a") as log:
            print(json.dumps(event), file=log)

    def has(self, fault):
        file = self._path.with_suffix(".fault")
        broken = file.exists() and file.read_text() == fault
        if broken and fault.endswith("dies"):
            raise RuntimeError(fault)
        return broken

    def send(self, samples, freq_hz):
        samples.astype(np.complex64).tofile(draft := self._path.with_suffix(".draft"))
        self._seen.add(name := Path(f"{self._path}-{time.monotonic_ns()}-{freq_hz:.0f}.burst"))
        draft.rename(name)

    def hear(self, freq_hz):
        """Return what has been sent on this frequency since the last call, and some silence, in noise at -70 dBFS."""
        new = sorted(set(self._path.parent.glob("*.burst")) - self._seen)
        self._seen.update(new)
        bursts = [np.fromfile(one, np.complex64) for one in new if one.stem.endswith(f"-{freq_hz:.0f}")]
        samples = np.concatenate([*bursts, np.zeros(4096, np.complex64)])
        return samples + self._random.standard_normal(2 * len(samples), np.float32).view(np.complex64) * 2.2e-4


class UsrpBlock(gr.sync_block):
    _BOOTED_S = time.monotonic() - 12.5

    def _open(self, device, max_gain_db):
        self._site, self._max_gain_db = Site(device), max_gain_db
        self._rate, self._freq_hz, self._calibrated_hz, self._gain_db = 1e6, 100e6, 100e6, 0.0

    def set_samp_rate(self, rate):
        self._rate = rate

    def get_samp_rate(self):
        return self._rate

    def get_freq_range(self, chan):
        return uhd.meta_range(42e6, 6008e6, 0)

    def set_center_freq(self, tune_request, chan):
        self._freq_hz = tune_request.target_freq
        if abs(self._freq_hz - self._calibrated_hz) > 100e6:
            self._calibrated_hz = self._freq_hz
            self._site.log(calibrated=self._freq_hz)

    def get_center_freq(self, chan):
        return self._freq_hz

    def get_gain_range(self, chan):
        return uhd.meta_range(0, self._max_gain_db, 0.25)

    def set_gain(self, gain, chan, direction=None):
        self._gain_db = min(max(float(gain), 0.0), self._max_gain_db)

    def get_gain(self, chan):
        return self._gain_db

    def get_sensor_names(self, chan):
        return ["temp", "lo_locked"]

    def get_sensor(self, name, chan):
        return uhd.sensor_value("LO", True, "locked", "unlocked")

    def get_time_now(self, mboard=0):
        return uhd.time_spec(time.monotonic() - self._BOOTED_S)


@stands_in_for(uhd.usrp_source)
class UsrpSource(UsrpBlock):
    """Its one antenna is on TX/RX."""

    def __init__(self, device_addr, stream_args):
        super().__init__("usrp_source", None, [np.complex64])
        self._open(device_addr, 76.0)
        self._antenna, self._rest = "RX2", []

    def get_antennas(self, chan):
        return ["TX/RX", "RX2"]

    def set_antenna(self, ant, chan):
        self._antenna = ant

    def work(self, _, outputs):
        if not len(self._rest):
            time.sleep(0.02)
            if self._site.has("receiver dies") or self._site.has("receiver stalls"):
                return 0
            self._rest = self._site.hear(self._freq_hz if self._antenna == "TX/RX" else 0)
        count = min(len(self._rest), len(outputs[0]))
        outputs[0][:count], self._rest = self._rest[:count], self._rest[count:]
        return count


@stands_in_for(uhd.usrp_sink)
class UsrpSink(UsrpBlock):
    def __init__(self, device_addr, stream_args, tsb_tag_name):
        super().__init__("usrp_sink", [np.complex64], None)
        self._open(device_addr, 89.75)
        self._length_key, self._missing, self._pieces = tsb_tag_name, 0, []
        self._due = self._free_at = 0.0
        self.message_port_register_out(pmt.intern("async_msgs"))

    def work(self, inputs, _):
        if self._site.has("sender dies") or self._site.has("sender stalls"):
            time.sleep(0.05)
            return 0
        if not self._missing:
            tags = {str(tag.key): tag.value for tag in self.get_tags_in_window(0, 0, 1)}
            self._missing, self._pieces = pmt.to_long(tags[self._length_key]), []
            whole, part = (pmt.tuple_ref(tags["tx_time"], n) for n in range(2))
            self._due = pmt.to_uint64(whole) + pmt.to_double(part)
            if self._site.has("slow"):
                time.sleep(max(0, self._due - self._now()) + 0.001)
            self._late = self._due < max(self._now(), self._free_at)
        self._pieces.append(piece := inputs[0][: self._missing].copy())
        self._missing -= len(piece)
        if not self._missing:
            self._end_burst(np.concatenate(self._pieces))
        return len(piece)

    def _now(self):
        return self.get_time_now().get_real_secs()

    def _end_burst(self, burst):
        self._site.log(samples=len(burst), pieces=len(self._pieces), late=self._late)
        if self._late:
            for _ in range(0, len(burst), 2040):  # once for each packet
                self._tell("time_error", max(self._now(), self._free_at))
        else:
            self._free_at = self._due + len(burst) / self._rate
            self._site.send(burst * 10 ** ((self._gain_db - self._max_gain_db) / 20), self._freq_hz)
            self._tell("burst_ack", self._free_at)

    def _tell(self, code, at):
        event, stamp = pmt.make_dict(), pmt.cons(pmt.from_long(int(at)), pmt.from_double(at % 1))
        fields = {"event_code": pmt.list1(pmt.intern(code)), "time_spec": stamp, "channel": pmt.from_uint64(0)}
        for key, value in fields.items():
            event = pmt.dict_add(event, pmt.intern(key), value)
        self.message_port_pub(pmt.intern("async_msgs"), pmt.cons(pmt.intern("uhd_async_msg"), event))


def result(count):
    answer = SoapySDR.StreamResult()
    answer.ret = count
    return answer


@stands_in_for(SoapySDR.Device)
class HackRf:
    """Half duplex, with one switch for both amplifiers. It sends only whole buffers, and keeps the rest for later."""

    _MTU = 131072

    def __init__(self, device):
        self._site = Site(device)
        self._rate, self._freq_hz, self._gains_db = 0.0, 0.0, {RX: 32.0, TX: 0.0}
        self._mode, self._amplifier = None, False
        self._to_send = self._heard = np.empty(0, np.complex64)
        self._drained_s = 0.0

    def setSampleRate(self, direction, channel, rate):
        self._rate = rate

    def getSampleRate(self, direction, channel):
        return self._rate

    def listAntennas(self, direction, channel):
        return ("TX/RX",)

    def setGain(self, direction, channel, gain):
        self._gains_db[direction] = float(int(gain))
        self._switch_amplifier(direction)

    def getGain(self, direction, channel):
        return self._gains_db[direction]

    def getFrequencyRange(self, direction, channel):
        return (SoapySDR.Range(0, 7250e6),)

    def setFrequency(self, direction, channel, frequency):
        self._freq_hz = frequency

    def getFrequency(self, direction, channel):
        return self._freq_hz

    def setupStream(self, direction, format):
        return direction

    def closeStream(self, stream):
        if stream == TX:
            self._to_send = self._to_send[:0]

    def getStreamMTU(self, stream):
        return self._MTU

    def activateStream(self, stream):
        was, self._mode = self._mode, stream
        if was not in (None, stream):  # the module restores a direction's settings only if the other was active
            self._switch_amplifier(stream)
        self._log_amplifier()
        return 0

    def deactivateStream(self, stream):
        if stream == self._mode == TX:
            unsent = max(0, self._drained_s - time.monotonic()) * self._rate
            whole = max(0, int((len(self._to_send) - unsent) // self._MTU)) * self._MTU
            self._site.log(samples=whole)
            self._site.send(self._to_send[:whole], self._freq_hz)
            self._to_send = self._to_send[whole:]
        if stream == self._mode:
            self._mode = None
        return 0

    def writeStream(self, stream, buffs, numElems):
        if self._site.has("sender dies") or self._site.has("sender stalls"):
            time.sleep(0.1)
            return result(SoapySDR.SOAPY_SDR_TIMEOUT)
        if self._site.has("slow"):
            time.sleep(0.4)
        count = min(numElems, self._MTU)
        self._to_send = np.concatenate([self._to_send, buffs[0][:count]])
        self._drained_s = max(self._drained_s, time.monotonic()) + count / self._rate
        return result(count)

    def readStream(self, stream, buffs, numElems, timeoutUs):
        assert self._mode == RX, "a read would turn the radio round"
        if not len(self._heard):
            time.sleep(timeoutUs / 1e6)
            if self._site.has("receiver dies") or self._site.has("receiver stalls"):
                return result(SoapySDR.SOAPY_SDR_TIMEOUT)
            self._heard = self._site.hear(self._freq_hz)
        count = min(numElems, self._MTU, len(self._heard))
        buffs[0][:count], self._heard = self._heard[:count], self._heard[count:]
        return result(count)

    def _switch_amplifier(self, direction):
        self._amplifier = self._gains_db[direction] > (51 if direction == RX else 23)
        self._log_amplifier()

    def _log_amplifier(self):
        if self._mode is not None:
            self._site.log(receiving=self._mode == RX, amplifier=self._amplifier)


if __name__ == "__main__":
    uhd.usrp_source, uhd.usrp_sink, SoapySDR.Device = UsrpSource, UsrpSink, HackRf
    del sys.argv[0]
    sys.path[0] = str(Path(sys.argv[0]).parent)
    runpy.run_path(sys.argv[0], run_name="__main__")
