"""A budget of airtime: what it chooses, and that a run keeps within it."""

import math
import re

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from oacfl import Constellation, OverTheAir, SimulatedChannel
from oacfl.channel.baselines import OrthogonalUplink
from oacfl.codec.account import Account
from oacfl.codec.settings import Budget
from oacfl.codec.state import CodecState
from oacfl.codec.votes import Ladder, ladders_for

MLP = {"w1": (64, 784), "b1": (64,), "w2": (10, 64), "b2": (10,)}
CONVOLUTIONS = {"c1": (16, 3, 3, 3), "c2": (64, 32, 3, 3), "fc": (64, 1024), "b": (64,)}
DEEP = {f"{k}{n}": s for n in range(12) for k, s in (("w", (96, 96)), ("b", (96,)), ("g", (96,)))}


def zeros(shapes):
    return {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}


def choice_for(shapes, airtime, rounds=30, nodes=10, **options):
    return OverTheAir(FedAvg(), airtime=airtime, **options).fit_to_airtime(
        zeros(shapes), nodes, rounds
    )


def train(federation, shapes, airtime, rounds, scale=lambda number: 1, frozen=(), **options):
    """A run of random updates at the default channel, as the wrapper would set it up."""
    receiver = options.pop("receiver", {})
    choice = choice_for(shapes, airtime, rounds, 6, **options, **receiver)
    nodes = federation(
        options.get("aggregator", "mean"),
        SimulatedChannel(10, "measured"),
        choice.scheme.levels,
        scheme=choice.scheme,
        compression=choice.compression and choice.compression.name,
        budget=Budget(airtime, choice.sets_ranks, rounds),
        returns="model",
        **receiver,
    )
    rng, model = np.random.default_rng(5), zeros(shapes)
    for number in range(1, rounds + 1):
        size = {name: scale(number) * (name not in frozen) for name in shapes}
        nodes.round(
            model,
            [
                {n: size[n] * rng.standard_normal(s, np.float32) for n, s in shapes.items()}
                for _ in range(6)
            ],
        )
    return nodes


def average(reports):
    return sum(r.channel_uses for r in reports) / len(reports) / reports[0].parameters


def about_airtime(reports):
    return [text for report in reports for text in report.warnings if "airtime" in text]


@pytest.mark.parametrize(
    ("airtime", "scheme", "levels", "sketched"),
    [
        (10, "generic", 8, False),
        (4, "simplex", 7, False),
        (2.5, "simplex", 5, False),
        (1.2, "simplex", 3, False),
        (0.5, "simplex", 3, True),
        (0.1, "simplex", 2, True),
    ],
)
def test_the_finest_settings_that_fit_are_chosen(airtime, scheme, levels, sketched):
    choice = choice_for(MLP, airtime)
    assert (choice.scheme.name, choice.scheme.levels) == (scheme, levels)
    assert (choice.compression is not None) == sketched
    assert f"the scheme {scheme} with {levels} levels" in str(choice)


def test_the_rank_is_the_highest_that_fits():
    """0.95 * 0.1 * 50,890 uses hold 9,669 symbols. Rank 10 takes 8,480, the rest about 1,200."""
    assert choice_for(MLP, 0.1).compression.rank in (9, 10)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"scheme": "generic"}, ("generic", 2, 2)),
        ({"scheme": "analog"}, ("analog", 255, 1)),
        ({"scheme": "obda", "aggregator": "majority"}, ("obda", 2, 1)),
        ({"constellation": Constellation(3)}, ("simplex", 3, 1)),
        ({"constellation": Constellation(4, 2)}, ("generic", 4, 2)),
        ({"decoder": "joint"}, ("generic", 2, 2)),
        ({"compression": "low-rank:2"}, ("simplex", 3, 1)),
    ],
)
def test_what_the_user_sets_wins(options, expected):
    choice = choice_for(MLP, 0.1, **options)
    scheme = choice.scheme
    assert (scheme.name, scheme.levels, scheme.constellation.digits) == expected
    assert choice.sets_ranks == ("compression" not in options)
    assert choice.sets_ranks or choice.compression.name == "low-rank:2"


@pytest.mark.parametrize(
    ("shapes", "options", "cause"),
    [
        (MLP, {}, "over 30 rounds"),
        (DEEP, {}, "over 30 rounds"),
        ({"w": (5000,)}, {}, "over 30 rounds"),
        (MLP, {"compression": "none"}, "with the compression as set"),
        (MLP, {"scheme": "generic", "constellation": Constellation(8)}, "scheme and levels as set"),
        (MLP, {"aggregator": "max"}, "max would lose its meaning under compression"),
        (MLP, {"exact": "b1"}, "the exact arrays take 0.12"),
        (MLP, {"group_size": 2}, "over 30 rounds"),
    ],
)
def test_a_budget_that_cannot_be_met_is_refused_with_the_least_that_can(shapes, options, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        choice_for(shapes, 0.005, **options)
    least = float(re.search(r"at least ([\d.]+)", str(refusal.value))[1])
    assert choice_for(shapes, least, **options).airtime == least
    with pytest.raises(ValueError, match="too little"):
        choice_for(shapes, 0.9 * least, **options)


@pytest.mark.parametrize("shapes", [MLP, DEEP, {"w": (300,), "b": (3,)}])
@pytest.mark.parametrize("rounds", [1, 3, 8])
def test_the_least_budget_that_is_quoted_is_kept(federation, shapes, rounds):
    with pytest.raises(ValueError, match="at least") as refusal:
        choice_for(shapes, 0.001, rounds, 6)
    least = float(re.search(r"at least ([\d.]+)", str(refusal.value))[1])
    assert 0.7 * least < average(train(federation, shapes, least, rounds).reports) <= least


@pytest.mark.parametrize("airtime", [0, -1, math.nan, math.inf, "0.1", True])
def test_an_airtime_that_is_no_positive_number_is_refused(airtime):
    with pytest.raises((ValueError, TypeError), match="airtime"):
        OverTheAir(FedAvg(), airtime=airtime)


def test_uploads_have_no_budget():
    with pytest.raises(ValueError, match="drop airtime"):
        OverTheAir(FedAvg(), channel=OrthogonalUplink(), airtime=0.1)


@pytest.mark.parametrize(
    ("shapes", "airtime", "options"),
    [
        (MLP, 0.1, {}),
        (MLP, 0.1, {"aggregator": "median"}),
        (MLP, 0.2, {"receiver": {"group_size": 3}}),
        (MLP, 0.2, {"receiver": {"screen": True}}),
        (MLP, 0.25, {"scheme": "generic"}),
        (CONVOLUTIONS, 0.1, {}),
        (DEEP, 0.15, {}),
    ],
)
def test_the_average_stays_within_the_budget_and_uses_most_of_it(
    federation, shapes, airtime, options
):
    reports = train(federation, shapes, airtime, 10, **options).reports
    assert 0.8 * airtime < average(reports) <= airtime
    assert not about_airtime(reports)


@pytest.mark.parametrize("airtime", [0.1, 1.2])
def test_a_round_that_is_sent_twice_is_paid_for(federation, airtime):
    """The updates jump a hundredfold in round 4, so its ranges are all wrong."""
    reports = train(federation, MLP, airtime, 12, lambda number: 100 ** (number >= 4)).reports
    assert reports[3].exchanges > 1
    assert average(reports) <= airtime
    assert not about_airtime(reports)


@pytest.mark.parametrize(("airtime", "rounds"), [(0.15, 24), (1.2, 3)])
def test_a_wrong_range_in_the_last_round_has_been_provided_for(federation, airtime, rounds):
    """Sketches have saved a spare round by then. Whole arrays vote first until they have."""
    shapes = dict.fromkeys("abc", (150, 150))
    reports = train(federation, shapes, airtime, rounds, lambda n: 10 ** (n == rounds)).reports
    assert reports[-1].exchanges > 1
    assert average(reports) <= airtime


def test_a_debt_that_cannot_be_paid_in_time_is_reported(federation):
    reports = train(federation, MLP, 0.1, 4, lambda number: 100 ** (number >= 4)).reports
    assert average(reports) > 0.1
    (warning,) = about_airtime(reports)
    quoted = float(re.search(r"has taken ([\d.]+)", warning)[1])
    assert average(reports) <= quoted <= 1.1 * average(reports)


def test_frozen_arrays_leave_their_airtime_to_the_rest(federation):
    shapes = {"base": (200, 200), "head": (200, 200)}
    both, one = (train(federation, shapes, 0.05, 6, frozen=f).reports[-1] for f in ((), ["base"]))
    assert list(one.ranks) == ["head"]
    assert one.ranks["head"] >= 1.8 * both.ranks["head"]


def test_too_low_a_rank_gets_a_warning_that_names_enough(federation):
    warning = about_airtime(train(federation, MLP, 0.035, 5).reports)[-1]
    assert "too low a rank" in warning
    enough = train(federation, MLP, float(warning.split()[-1]), 5).reports
    assert not about_airtime(enough)
    assert enough[-1].ranks["w1"] >= 4


def test_one_bad_round_does_not_lower_the_next_ranks_for_long():
    account = Account()
    for overhead in (1.2, 3.0, 1.2):
        account.charge(1, 1, overhead)
    assert account.overhead == pytest.approx(1.2)


def test_the_account_survives_a_checkpoint(federation):
    state = train(federation, MLP, 0.1, 3).state
    assert CodecState.from_dict(state.to_dict()).account == state.account
    assert state.account.rounds == 3


@pytest.mark.parametrize("levels", [2, 3, 8])
def test_the_votes_of_an_exchange_share_one_budget(levels):
    def length(streams):
        return sum(ladder.length for ladder in ladders_for(streams, levels, nodes=10))

    full = Ladder.for_stream(500, 1.0, levels, nodes=10).length
    assert length([(500, 1.0)] * 3) == 3 * full
    assert length([(50_000, 1.0)] * 40) == 40 * full
    # They are cut to a twenty-fifth of the entries, but to no less than half.
    size = round(25 * 0.75 * full)
    assert length([(size, 1.0)] * 40) == pytest.approx(40 * size / 25, rel=0.05)
    assert length([(20, 1.0)] * 40) == pytest.approx(40 * full / 2, rel=0.05)
