import json

import numpy as np
import pytest


@pytest.fixture
def compute(oacfl_cli, tmp_path):
    def run(content, flags=""):
        (path := tmp_path / "readings.csv").write_text(content)
        result = oacfl_cli("compute", path, *flags.split())
        if "--json" in flags:
            result.document = json.loads(result.out)
        return result

    return run


def as_csv(values):
    return "\n".join(",".join(map(str, row)) for row in values.tolist())


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--digits 2",
        "--decoder joint --joint-nodes 2",
        "--screen",
        "--scheme simplex",
        "--scheme simplex --screen --group-size 3",
    ],
)
def test_results_stand_beside_the_exact_ones(compute, flags):
    values = np.random.default_rng(0).integers(-3, 6, size=(150, 5))
    result = compute(as_csv(values), f"--function sum,median,variance,threshold --json {flags}")
    expected = [values.sum(1), np.median(values, 1), values.var(1), values.sum(1) > 5]
    for got, exact in zip(result.document["functions"].values(), expected, strict=True):
        np.testing.assert_allclose([got["over_the_air"], got["exact"]], [exact, exact])
        assert got["errors"] == 0


def test_errors_of_the_air_are_counted(compute):
    values = np.random.default_rng(0).integers(4, size=(300, 5))
    got = compute(as_csv(values), "--snr -3 --json").document["functions"]["sum"]
    assert got["errors"] == np.count_nonzero(got["over_the_air"] != values.sum(axis=1)) > 20


def test_rounding_is_stated_and_does_not_touch_the_exact_values(compute):
    values = np.random.default_rng(0).uniform(15, 25, size=(100, 4))
    result = compute(as_csv(values), "--function max --alphabet 15:25 --levels 21 --json")
    got = result.document["functions"]["max"]
    assert got["exact"] == values.max(axis=1).tolist()
    assert got["over_the_air"] == (np.round(2 * values.max(axis=1)) / 2).tolist()
    assert "rounded to 21 levels" in result.err
    assert "rounded to 64 levels" in compute(as_csv(values)).err


def test_labels_are_not_nodes(compute, tmp_path):
    content = "Time (s),room,a,b,note\n100,attic,1.5,2,\n101,hall,4,0.25,ok\n"
    result = compute(content, f"--csv {tmp_path / 'out.csv'} --rows 1")
    assert "not taken as nodes: 'Time (s)', 'room', 'note'" in result.err
    assert result.out.startswith("row  sum  exact sum\n1    3.5  3.5\n... and 1 more")
    assert (tmp_path / "out.csv").read_text() == "row,sum,exact sum\n1,3.5,3.5\n2,4.25,4.25\n"
    assert compute(content, "--columns B --json").document["functions"]["sum"]["exact"] == [2, 0.25]


def test_one_value_everywhere_and_silent_nodes(compute):
    got = compute("7\n" * 100, "--function mean --channel rayleigh --json").document
    assert set(got["functions"]["mean"]["over_the_air"]) == {7, None}


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("a,b\n1,2\n3,ERR\n", "", "line 3, column 2 (b): 'ERR' is not a number; if it marks a"),
        ("a,b\n1,2\n", "--clip", "--clip needs --alphabet"),
        ("a,b\n1,2\n3,9.9e37\n", "", "line 3, column 2 (b): 9.9e+37 is too large"),
        ("a,b\n1,2\n", "--separator ab", "separator must be tab, space or one"),
        ("a,b\n1,2\n", "--encoding rot13", "encoding must be an encoding"),
        ("a,b\n1,2\n", "--columns a --skip-columns a", "also asked for"),
        ("a,b\nNA,NA\n", "--columns a", "only gaps"),
        ("a,b\n1,2 V\n3,4 V\n", "", "'2 V' is not a number"),
        ("a,b\n1,9\n", "--alphabet 0:7", "column 2 (b): 9 lies outside"),
        ("a,b\n1,2\n", "--alphabet 7", "a range such as 0:7"),
        ("a,b\n1,2\n", "--alphabet 0:1000", "--levels"),
        ("a,b\n1,2\n", "--columns c", "unknown column 'c'"),
        ("a,b\n1,2\n", "--levels 1", "levels must be"),
        ("a,b\nx,y\n", "", "no column of numbers"),
    ],
)
def test_bad_input(compute, content, flags, message):
    result = compute(content, flags)
    assert (result.code, result.out) == (2, "")
    assert message in result.err
