import numpy as np
import pytest

from oacfl import Constellation
from oacfl.channel.packing import pack
from oacfl.channel.uplink import Transmission
from oacfl.schemes import as_scheme


@pytest.fixture
def send():
    """Send symbols (K, M). Gives the samples (M, N), and for each symbol the gains and senders."""

    def call(channel, symbols, scheme=None, levels=4, **transmission):
        scheme = as_scheme(scheme, Constellation(levels))
        payloads = [pack(np.asarray(row, np.uint8), scheme.levels) for row in symbols]
        sent = Transmission(scheme.constellation, len(symbols[0]), scheme=scheme, **transmission)
        blocks = channel.receive(sent, payloads, lambda block: block)
        received = np.concatenate([block.received for block in blocks])
        active = np.concatenate([block.per_symbol(block.active) for block in blocks])
        gains = [block.per_symbol(block.gains) for block in blocks if scheme.coherent]
        return received, np.concatenate(gains) if gains else None, active

    return call
