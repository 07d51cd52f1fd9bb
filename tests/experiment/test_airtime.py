"""`oacfl run --airtime`."""

import re

import pytest

BUDGET = ("--airtime", 0.4, "--clients", 4)


def test_a_run_says_what_it_chose_and_keeps_within_it(train):
    run = train(*BUDGET, "--rounds", 12)
    assert (run["config"]["scheme"], run["config"]["levels"]) == ("simplex", 2)
    uses = sum(entry["channel_uses"] for entry in run["history"]) / 12 / run["parameters"]
    assert 0.3 < uses <= 0.4
    wired = train("--clients", 4, "--rounds", 12, "--channel", "wired")
    assert run["accuracy"] > wired["accuracy"] - 0.05
    assert "per parameter gives the scheme simplex" in (run["folder"] / "report.html").read_text()


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ("--scheme generic", ("generic", 2, 2)),
        ("--levels 3", ("simplex", 3, 1)),
        ("--digits 2", ("generic", 2, 2)),
        ("--levels 8", ("simplex", 8, 1)),
    ],
)
def test_a_stated_option_wins_also_at_its_default(train, stated, expected):
    config = train("--airtime", 0.9, "--clients", 3, *stated.split(), "--rounds", 8)["config"]
    assert (config["scheme"], config["levels"], config["digits"]) == expected


def test_too_little_is_refused_with_what_would_do(refused, train):
    least = float(re.search(r"at least ([\d.]+)", refused("run", "--airtime", 0.01))[1])
    run = train("--airtime", least, "--rounds", 30, "--local-steps", 1)
    assert sum(entry["channel_uses"] for entry in run["history"]) <= least * 30 * run["parameters"]
    assert any("too low a rank" in text for text in run["history"][-1]["warnings"])
