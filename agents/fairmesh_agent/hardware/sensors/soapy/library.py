"""Calls libSoapySDR's C interface, which works with every Python, unlike the bindings that systems ship."""

import ctypes
import ctypes.util
import math
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int, c_long, c_longlong, c_size_t, c_void_p
from functools import cache
from typing import Any

from fairmesh_agent.common.errors import FairmeshError, InputError

_RX = 1
_TIMEOUT, _OVERFLOW = -1, -4
_UNSTATED_MTU = 1024  # SoapySDR's answer for a module that gives none


class _Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", c_void_p), ("values", c_void_p))


_CHANNEL = (c_void_p, c_int, c_size_t)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "Kwargs_fromString": (_Kwargs, c_char_p),
    "Kwargs_clear": (None, c_void_p),
    "_errToStr": (c_char_p, c_int),
    "Device_lastStatus": (c_int,),
    "Device_lastError": (c_char_p,),
    "Device_makeStrArgs": (c_void_p, c_char_p),
    "Device_unmake": (c_int, c_void_p),
    "Device_getNumChannels": (c_size_t, c_void_p, c_int),
    "Device_setAntenna": (c_int, *_CHANNEL, c_char_p),
    "Device_setGainMode": (c_int, *_CHANNEL, c_bool),
    "Device_setGain": (c_int, *_CHANNEL, c_double),
    "Device_setSampleRate": (c_int, *_CHANNEL, c_double),
    "Device_getSampleRate": (c_double, *_CHANNEL),
    "Device_listSampleRates": (POINTER(c_double), *_CHANNEL, c_void_p),
    "_free": (None, c_void_p),
    "Device_setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "Device_getFrequency": (c_double, *_CHANNEL),
    "Device_setupStream": (c_void_p, c_void_p, c_int, c_char_p, c_void_p, c_size_t, c_void_p),
    "Device_getStreamMTU": (c_size_t, c_void_p, c_void_p),
    "Device_activateStream": (c_int, c_void_p, c_void_p, c_int, c_longlong, c_size_t),
    "Device_deactivateStream": (c_int, c_void_p, c_void_p, c_int, c_longlong),
    "Device_closeStream": (c_int, c_void_p, c_void_p),
    "Device_readStream": (c_int, c_void_p, c_void_p, c_void_p, c_size_t, c_void_p, c_void_p, c_long),
}


@cache
def load() -> dict[str, Any]:
    """Return the library's functions by name, without the prefix `SoapySDR`."""
    try:
        try:
            library = ctypes.CDLL("libSoapySDR.so.0.8")
        except OSError:
            library = ctypes.CDLL(ctypes.util.find_library("SoapySDR") or "libSoapySDR.so")
        functions = {name: getattr(library, f"SoapySDR{name}") for name in _SIGNATURES}
    except (OSError, AttributeError):  # earlier versions, whose streams are set up differently, lack SoapySDR_free
        raise InputError(
            "needs SoapySDR 0.8 or later and the device's module: on Debian, "
            "`apt install libsoapysdr0.8 soapysdr0.8-module-all`"
        ) from None
    for name, (result, *arguments) in _SIGNATURES.items():
        functions[name].restype, functions[name].argtypes = result, arguments
    return functions


class Device:
    """The first receive channel of a device, streaming complex64 at a fixed gain."""

    def __init__(self, arguments: str) -> None:
        self._functions = load()
        self._name = arguments
        self._stream: int | None = None
        self._handle = self._functions["Device_makeStrArgs"](arguments.encode())
        if not self._handle:
            raise self._error("does not open")

    def start(self, rate_hz: float, gain_db: float | None, antenna: str | None, stream_args: str) -> None:
        if not self._call("getNumChannels", _RX):
            raise self._error("cannot sense", "it has no receiver")
        if antenna is not None:
            self._call("setAntenna", _RX, 0, antenna.encode())
        self._call("setGainMode", _RX, 0, False)  # automatic gain would move the noise floor
        if gain_db is not None:
            self._call("setGain", _RX, 0, gain_db)
        self._set_rate(rate_hz)
        options = self._functions["Kwargs_fromString"](stream_args.encode())
        try:
            self._stream = self._call("setupStream", _RX, b"CF32", byref(c_size_t(0)), 1, byref(options))
        finally:
            self._functions["Kwargs_clear"](byref(options))
        self._check(self._call("activateStream", self._stream, 0, 0, 0))

    def buffer_samples(self) -> int:
        """Return how many samples the module gathers before any can be read, or 0 if it does not say."""
        count: int = self._call("getStreamMTU", self._stream)
        return 0 if count == _UNSTATED_MTU else count

    def tune(self, centre_hz: float) -> float:
        """Tune, and return the frequency read back, since some devices ignore one that is out of range.

        Others refuse it, and may still read back what they were asked. The answer is then not a number.
        """
        if self._functions["Device_setFrequency"](self._handle, _RX, 0, centre_hz, None):
            return math.nan
        return float(self._call("getFrequency", _RX, 0))

    def read(self, address: int, count: int, timeout_us: int) -> int | None:
        """Read up to `count` samples to `address`. Return how many, or None if samples were lost."""
        buffers = (c_void_p * 1)(address)
        got = self._call("readStream", self._stream, buffers, count, byref(c_int()), byref(c_longlong()), timeout_us)
        return None if got == _OVERFLOW else 0 if got == _TIMEOUT else self._check(got)

    def close(self) -> None:
        if self._stream:
            self._functions["Device_deactivateStream"](self._handle, self._stream, 0, 0)
            self._functions["Device_closeStream"](self._handle, self._stream)
        self._functions["Device_unmake"](self._handle)

    def _set_rate(self, rate_hz: float) -> None:
        # Some modules take any rate, report it back, and run at another: only their list tells.
        length = c_size_t()
        listed = self._call("listSampleRates", _RX, 0, byref(length))
        rates_hz = listed[: length.value]
        self._functions["_free"](listed)
        if rates_hz and all(abs(known_hz / rate_hz - 1) > 1e-3 for known_hz in rates_hz):
            choices = ", ".join(f"{known_hz / 1e6:g}" for known_hz in sorted(rates_hz)[-16:])
            raise self._error("has no such sample_rate_mhz", f"choose from {choices}")
        self._call("setSampleRate", _RX, 0, rate_hz)
        if abs((actual_hz := self._call("getSampleRate", _RX, 0)) / rate_hz - 1) > 1e-3:
            raise self._error("has no such sample_rate_mhz", f"it chose {actual_hz / 1e6:g}")

    def _call(self, name: str, *arguments: object) -> Any:
        result = self._functions[f"Device_{name}"](self._handle, *arguments)
        if self._functions["Device_lastStatus"]():
            raise self._error(f"fails in {name}")
        return result

    def _check(self, result: int) -> int:
        if result < 0:
            raise self._error("does not stream", self._functions["_errToStr"](result).decode())
        return result

    def _error(self, what: str, why: str | None = None) -> FairmeshError:
        why = why or self._functions["Device_lastError"]().decode(errors="replace")
        return FairmeshError(f"SoapySDR device {self._name!r} {what}: {why}")
