"""The drivers for an ADALM-Pluto that runs the oacfl core, and for one with stock firmware."""

from oacfl_radio.device.errors import FirmwareError, RadioError
from oacfl_radio.device.pluto import Pluto
from oacfl_radio.device.settings import RadioSettings
from oacfl_radio.device.stock import StockPluto

__all__ = ["FirmwareError", "Pluto", "RadioError", "RadioSettings", "StockPluto"]
