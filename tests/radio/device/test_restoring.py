"""What other software finds after oacfl has let go of a radio."""

import adi
import iio
import numpy as np
import pytest
from oacfl_radio.virtual import VirtualTestbed

# It describes the taps that were last loaded, which cannot be read back.
IGNORED = ("filter_fir_config",)


def attributes(uri):
    """Every attribute of every device and channel, read through a connection of its own."""
    found = {}
    for device in iio.Context(uri).devices:
        if "clock" not in device.name:
            for owner in (device, *device.channels):
                place = device.id, owner.id, getattr(owner, "output", None)
                found |= {(*place, n): a.value for n, a in owner.attrs.items() if n not in IGNORED}
    return found


def tune(uri):
    radio = adi.Pluto(uri)
    radio.sample_rate, radio.rx_lo, radio.tx_lo = 4_000_000, 433_000_000, 433_000_000
    radio.rx_rf_bandwidth, radio.tx_hardwaregain_chan0 = 3_000_000, -20
    radio.gain_control_mode_chan0, radio.rx_hardwaregain_chan0 = "manual", 20
    radio.close()


@pytest.mark.parametrize("firmware", ["oacfl", "stock"])
@pytest.mark.parametrize("in_use", [False, True], ids=["after power-up", "after another program"])
def test_every_attribute_is_put_back(firmware, in_use):
    with VirtualTestbed(1, firmware=firmware) as testbed:
        uris = testbed.uri(), testbed.uri(0)
        for uri in uris * in_use:
            tune(uri)
        found = list(map(attributes, uris))
        with testbed.hosts() as (fusion, _):
            assert fusion.synchronise([0]) == (0,)
            assert attributes(uris[1]) != found[1]
        testbed.wait(0.1)  # the frame counter stops at the end of its frame
        for uri, before in zip(uris, found, strict=True):
            assert attributes(uri).items() - before.items() == set()
        assert {
            count for server in testbed._servers for count in server.kernel_buffers.values()
        } == {4}


@pytest.mark.parametrize("firmware", ["oacfl", "stock"])
def test_plain_pyadi_sends_and_receives_afterwards(firmware):
    with VirtualTestbed(1, firmware=firmware) as testbed:
        for uri in (testbed.uri(), testbed.uri(0)):
            tune(uri)
        with testbed.hosts() as (fusion, _):
            fusion.synchronise([0])
        sender, receiver = adi.Pluto(testbed.uri(0)), adi.Pluto(testbed.uri())
        receiver.rx_hardwaregain_chan0, receiver.rx_buffer_size = 60, 4096
        sender.tx(np.full(8192, 16_000.0) * np.exp(0.5j * np.arange(8192)))
        spectrum = np.abs(np.fft.fft(receiver.rx()))
        sender.tx_destroy_buffer()
        receiver.rx_destroy_buffer()
        # The oscillators differ by up to 50 ppm, which is 22 kHz or 22 bins.
        assert spectrum.argmax() == pytest.approx(0.5 / (2 * np.pi) * 4096, abs=23)
