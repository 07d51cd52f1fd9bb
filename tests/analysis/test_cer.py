"""Reference rates come from an independent NumPy prototype with a million trials."""

import csv
import json

import pytest
from scipy.stats import binomtest

from oacfl import Constellation
from oacfl.analysis.cer import confidence_interval, sweep
from oacfl.receiver.receiver import Receiver

FUNCTIONS = ["sum", "max", "threshold"]


def assert_matches(point, reference):
    """Within four deviations of the two estimates together, and the reference's rounding."""
    deviation = (reference / point.trials + reference / 1e6) ** 0.5
    assert abs(point.cer - reference) < 4 * deviation + 0.03 * reference


@pytest.mark.parametrize(
    ("nodes", "levels", "digits", "snr_db", "references"),
    [
        (4, 4, 2, 8, [1.5e-4, 3e-5, 5e-5]),
        (4, 4, 1, 5, [1.6e-4, 5e-5, 5e-5]),
        (10, 4, 1, 5.3, [1.2e-4, 7e-6, 2e-5]),
        (10, 8, 2, 6, [4.0e-4, 6e-5, 6e-5]),
        (20, 8, 1, 3.5, [1.4e-4, 4e-6, 1e-5]),
    ],
)
def test_noise_alone(nodes, levels, digits, snr_db, references):
    points = sweep(Constellation(levels, digits), nodes, [snr_db], FUNCTIONS, trials=10**6)
    for point, reference in zip(points, references, strict=True):
        assert_matches(point, reference)
        assert point.cer - 4 * (point.cer / point.trials) ** 0.5 < point.union_bound
    assert points[0].union_bound < 1.4 * references[0]


@pytest.mark.parametrize(
    ("levels", "digits", "joint_nodes", "references"),
    [
        (4, 1, 0, [1.7e-3, 6e-5, 2.9e-4]),
        (8, 1, 0, [1.4e-3, 8e-5, 2.2e-4]),
        (4, 2, 0, [2.1e-2, 1.7e-3, 4.4e-3]),
        (4, 1, 2, [8e-4]),
        (4, 1, 6, [4e-4]),
    ],
)
def test_error_floors(levels, digits, joint_nodes, references):
    settings = {"receiver": Receiver("joint", joint_nodes), "impairment": "measured"}
    points = sweep(Constellation(levels, digits), 10, [20], FUNCTIONS, trials=200_000, **settings)
    for point, reference in zip(points, references, strict=False):
        assert_matches(point, reference)
        assert (point.airtime_factor, point.union_bound) == (1, None)


@pytest.mark.parametrize(("nodes", "airtime"), [(10, 1.05), (20, 1.4)])
def test_screening_removes_the_floor(oacfl_cli, nodes, airtime):
    flags = "--levels 4 --snr 20 --channel measured --screen --trials 2e5 --json"
    (point,) = json.loads(oacfl_cli("cer", "--nodes", nodes, *flags.split()).out)
    assert point["cer_low"] < 1e-5  # without screening there would be 340 and 1,200 errors
    assert 1 < point["airtime_factor"] < airtime


def test_a_point_depends_on_neither_threads_nor_its_neighbours():
    settings = {"trials": 20_000, "seed": 3, "impairment": "measured"}
    alone = sweep(Constellation(64), 3, [-9], "max", threads=1, **settings)
    assert alone[0].errors > 100
    assert sweep(Constellation(64), 3, [0, -9], ["sum", "max"], threads=2, **settings)[3:] == alone


def test_stopping_early():
    (point,) = sweep(Constellation(), 4, [-5], trials=10**9, until_errors=1000)
    assert 1000 <= point.errors < point.trials < 10**4


@pytest.mark.parametrize("errors", [0, 1, 17, 200])
def test_the_interval_is_clopper_and_pearsons(errors):
    expected = binomtest(errors, 200).proportion_ci()
    assert confidence_interval(errors, 200) == pytest.approx(tuple(expected))


def test_every_output(oacfl_cli, tmp_path):
    flags = ("cer", "--snr=-2:0", "--snr", 30, "--function", "sum,quantile:0.9", "--trials", 1000)
    table, plot = tmp_path / "cer.csv", tmp_path / "cer.png"
    points = json.loads(oacfl_cli(*flags, "--json", "--csv", table, "--plot", plot).out)
    assert [point["snr_db"] for point in points[::2]] == [-2, -1, 0, 30]
    assert all(point["cer"] == point["errors"] / 1000 for point in points)
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert rows == [{name: str(value) for name, value in point.items()} for point in points]
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "< 3.7e-03" in oacfl_cli(*flags).out.splitlines()[-1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--snr 10:0", "START:STOP:STEP"),
        ("--snr 0:10:0", "START:STOP:STEP"),
        ("--snr nan", "START:STOP:STEP"),
        ("--snr 0:10:1e-9", "more than 1,000 points"),
        ("--snr 999", "snr_db must be"),
        ("--trials 0", "trials must be"),
        ("--trials inf", "trials must be"),
        ("--trials 1e15", "fewer trials"),
        ("--nodes 0", "nodes must be"),
        ("--nodes 100 --digits 4", "26,075,972,546 histograms"),
        ("--nodes 500 --function product", "overflows"),
        ("--decoder joint --joint-nodes 10", "1,073,741,824 combinations"),
        ("--channel radio", "unknown channel"),
        ("--impairment absent.json", "No such file"),
    ],
)
def test_bad_input(oacfl_cli, flags, message):
    result = oacfl_cli("cer", *flags.split())
    assert (result.code, result.out) == (2, "")
    assert message in result.err
