"""The options of `oacfl run` that choose the receiver, the constellation and the impairments."""

from oacfl.channel.models.measured import ImpairmentModel

ROUGH = ImpairmentModel((1.0,), (0.0,), (0.15,), phase_scale=0.2)


def test_better_receivers_lower_the_error_rate_of_a_fitted_model(train, refused, tmp_path):
    ROUGH.save(tmp_path / "room.json")
    options = ("--impairment", tmp_path / "room.json", "--snr", 20, "--levels", 4)
    papers, plain = train(*options[2:]), train(*options)
    assert plain["cer"] > 5 * papers["cer"]
    joint, screened = train(*options, "--decoder", "joint"), train(*options, "--screen")
    assert joint["cer"] < plain["cer"] / 1.5
    assert screened["cer"] < plain["cer"] / 10
    assert screened["channel_uses"] > joint["channel_uses"] == plain["channel_uses"]

    ImpairmentModel((1.0,), (0.0,), (0.1,), phase_scale=0.2).save(tmp_path / "room.json")
    assert "files have changed" in refused("run", "--resume", "--out", plain["folder"])


def test_options_that_do_not_fit(refused):
    assert "takes no impairment" in refused("run", "--channel", "awgn", "--impairment", "a.json")
    assert "a.json" in refused("run", "--impairment", "a.json")
    assert "for the joint decoder" in refused("run", "--joint-nodes", 2)
