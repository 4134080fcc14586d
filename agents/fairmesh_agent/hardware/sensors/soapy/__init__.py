"""Energy detection with any receiver that SoapySDR drives."""

import inspect
from collections.abc import Mapping
from contextlib import closing
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.sensors.listening import MISSED_VISITS, ListeningSensor
from fairmesh_agent.hardware.sensors.soapy import library
from fairmesh_agent.hardware.sensors.soapy.settings import SoapySettings, cover, quiet_period_for
from fairmesh_agent.protocol.messages import Band

if TYPE_CHECKING:
    from fairmesh_agent.hardware.sensors.soapy.detector import Detector
    from fairmesh_agent.hardware.sensors.soapy.receiver import SoapyReceiver


class SoapySensor(ListeningSensor):
    """A channel is free while its energy is at noise level. `SoapySettings` lists the arguments."""

    __signature__ = inspect.signature(SoapySettings)  # profiles are checked against this

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self._settings = SoapySettings(**settings)
        self._detector: Detector | None = None
        self.max_age_s = MISSED_VISITS * self._settings.revisit_s
        if not find_spec("numpy"):
            raise InputError("needs numpy: `pip install 'fairmesh-agent[soapy]'`")
        library.load()

    def configure(self, bands: Mapping[int, Band]) -> None:
        period = None
        try:
            if tunings := cover(bands.values(), self._settings.rate_hz):
                noise_references = 1 if self._settings.noise_floor_dbfs is None else 0
                period = quiet_period_for(len(tunings) + noise_references, self._settings)
        finally:
            self.quiet_period = self.hush = period
            super().configure(bands if period else {})

    def _listen(self) -> None:
        from fairmesh_agent.hardware.sensors.soapy.receiver import SoapyReceiver

        settings = self._settings
        with closing(library.Device(settings.device)) as device:
            try:
                device.start(settings.rate_hz, settings.gain_db, settings.antenna, settings.stream_args)
                receiver = SoapyReceiver(device, settings, self._quiet, self._closed)
                while not self._closed.is_set():
                    self._survey(receiver, self._bands)
                    receiver.idle()
            except Exception as error:
                self._fail(error)  # before closing, which may hang on a broken device
                raise

    def _survey(self, receiver: "SoapyReceiver", bands: Mapping[int, Band]) -> None:
        """Measure the channels in turn, until they change or the sensor is closed."""
        from fairmesh_agent.hardware.sensors.soapy.detector import Detector

        if self._detector is None or self._detector.bands is not bands:
            self._detector = Detector(bands, self._settings)
        detector = self._detector
        for tuning in detector.tunings():
            actual_hz, dwell = receiver.tune(tuning.centre_hz), None
            while dwell is None:
                if self._closed.is_set() or bands is not self._bands:
                    return
                if actual_hz is None:
                    detector.miss(tuning)
                    receiver.idle()
                    break
                if dwell := receiver.dwell():
                    detector.hear(tuning, actual_hz, *dwell)
            self._publish(bands, detector.findings())
