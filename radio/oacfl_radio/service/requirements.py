"""What the radio path needs beyond oacfl itself, and how to get it."""

from importlib.util import find_spec

from oacfl_radio.service.errors import ServiceError


def require_extra(*modules: str) -> None:
    """Raise ServiceError, with the remedy, unless these modules of the radio extra are there."""
    if missing := [name for name in modules if find_spec(name) is None]:
        raise ServiceError(
            f"the radio testbed needs oacfl's radio extra, and {', '.join(missing)} cannot be "
            "imported; in oacfl's folder, run: pip install '.[radio]'"
        )


def require_driver() -> None:
    """Raise ServiceError, with the remedy, unless this host can open a Pluto."""
    require_extra("adi", "iio")
    from oacfl_radio.device import RadioError
    from oacfl_radio.device.transceiver import libraries

    try:
        libraries()
    except RadioError as cause:
        raise ServiceError(str(cause)) from None
