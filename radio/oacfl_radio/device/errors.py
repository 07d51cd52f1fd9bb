"""What can go wrong with a radio."""


class RadioError(RuntimeError):
    """A radio cannot be reached or stopped answering. The next use connects again."""


class FirmwareError(RadioError):
    """The radio answers, but is not a Pluto with the firmware that this driver needs."""
