"""A run's options and summary as each version stored them. Never edit those files."""

from pathlib import Path

import pytest

from oacfl.experiment.config import build_config, read_options, stated_options
from oacfl.experiment.folder import Summary
from oacfl.experiment.unused import unused_notes

STORED = Path(__file__).parent


@pytest.mark.parametrize(
    ("version", "aggregator", "sample", "attack"),
    [
        ("v1", "mean", None, "scale"),
        ("v2", "median", 3, "alie"),
        ("v3", "mean", None, "scale"),
        ("v4", "mean", None, "scale"),
    ],
)
def test_the_options_keep_their_meaning(version, aggregator, sample, attack):
    options = read_options(STORED / version / "run" / "config.toml")
    config = build_config(options)
    assert (config.aggregator, config.sample, config.attack) == (aggregator, sample, attack)
    assert unused_notes(config, stated_options(options)) == []
    assert Summary.load(STORED / version / "run").config == config.settings()


def test_a_summary_of_version_1_gains_only_what_can_be_known():
    old, new = (Summary.load(STORED / version / "run") for version in ("v1", "v2"))
    assert (old.air, old.downlink_bytes, old.channel_uses) == ("simulated", None, 86_176)
    assert new.downlink_bytes > 4 * new.parameters
    assert 0 < new.vote_uses < new.channel_uses
