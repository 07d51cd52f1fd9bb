import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oacfl_radio.service.codec import decode, encode
from oacfl_radio.service.node_client import JobName, Load

from oacfl import Constellation
from oacfl.core.simplex import SimplexConstellation

LOAD = Load(
    3,
    JobName(2**64 - 1),
    np.arange(6, dtype=np.uint8),
    Constellation.from_basis([1, 0.3 + 1.1j], 3),
)


def framed(content, blob=b""):
    text = json.dumps(content).encode()
    return len(text).to_bytes(4) + text + blob


def test_a_message_survives_the_wire():
    back = decode(encode(LOAD), Load)
    assert (back.number, back.job, back.constellation) == (
        3,
        JobName(2**64 - 1),
        LOAD.constellation,
    )
    np.testing.assert_array_equal(back.symbols, LOAD.symbols, strict=True)


def test_a_simplex_does_not_arrive_as_the_generic_constellation():
    back = decode(encode(replace(LOAD, constellation=SimplexConstellation(6))), Load)
    np.testing.assert_array_equal(back.constellation.matrix, SimplexConstellation(6).matrix)


def test_fields_of_a_later_version_are_ignored():
    data = encode(LOAD)
    end = 4 + int.from_bytes(data[:4])
    assert decode(framed({**json.loads(data[4:end]), "new": 1}, data[end:]), Load).number == 3


@pytest.mark.parametrize(
    "array",
    [["|O", [1], 0], ["|u1", [9], 0], ["|u1", [-1], 0], ["|u1", [1], -2], ["|u1", [2**70], 0], 5],
)
def test_an_array_must_be_numbers_within_the_message(array):
    with pytest.raises(ValueError, match="malformed"):
        decode(framed({"$array": array}, bytes(8)), np.ndarray)


@given(st.integers(0, len(encode(LOAD)) - 1))
def test_a_cut_off_message_is_refused(length):
    with pytest.raises(ValueError, match="malformed"):
        decode(encode(LOAD)[:length], Load)
