"""Loggers' preambles, record numbers and markers. The expected readings are written out."""

import numpy as np
import pytest

from oacfl.analysis.readings import read_readings
from oacfl.tables import TableOptions

NAN = np.nan
VALUES = [[10, 20], [12.5, NAN], [11, 25]]
ROWS = (
    '"2025-01-01 00:00:00",10,10,20\n"2025-01-01 01:00:00",11,12.5,"NAN"\n'
    '"2025-01-01 02:00:00",12,11,25\n'
)
TOA5 = '"TOA5","Shed","CR300","1111","CR300.Std.01","CPU:demo.CR300","2222","Hourly"\n'


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (path := tmp_path / "r.dat").write_text(content, "utf-8")
        return read_readings(path, options=TableOptions(**options))

    return run


def said(readings):
    return "\n".join(readings.notes)


def table(**columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    return "\n".join([",".join(columns), *rows])


@pytest.mark.parametrize(
    "head",
    [
        TOA5 + '"TIMESTAMP","RECORD","a","b"\n"TS","RN","Deg C","Deg C"\n"","","Avg","Avg"\n',
        TOA5 + '"TIMESTAMP","Zaehler","a","b"\n"TS","RN","1","1"\n"","","Smp","Smp"\n',
        TOA5 + '"TIMESTAMP","RECORD","a","b"\n"TS","RN","",""\n"","","",""\n',
        '"TOACI1","Shed","Hourly"\n"TMSTAMP","RECNBR","a","b"\n',
        '"TOACI1","Shed","CR10X","Hourly"\n"TMSTAMP","RECNBR","a","b"\n"TS","RN","C","C"\n',
        '690150,"SHED",CA,-8.0,34.3,-116.1,626\nDate,RecNum,a,b\n',
        "latitude,longitude,elevation,timezone\n52.5,13.4,38,GMT\n\ntime,Line#,a,b\n",
        "Model,GL240,Firmware,v2,Channels,two\nTime,Scan Sweep Number,a,b\n,,degC,degC\n",
    ],
)
def test_the_header_is_found_below_a_preamble(read, head):
    readings = read(head + ROWS)
    assert readings.names == ["a", "b"]
    np.testing.assert_array_equal(readings.values.T, VALUES)
    assert "--title-lines" in said(readings)


def test_rows_above_a_late_header_are_no_preamble(read):
    content = "08:00,1.5,2\n08:05,2.5,\ntime,a,b\n08:10,3.5,4\n"
    with pytest.raises(ValueError, match="'a' is not a number"):
        read(content)


def test_a_hobo_export(read):
    readings = read(
        '\ufeff"Plot Title: 1234"\n"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 1234)",'
        '"Temp, °C (LGR S/N: 1235)","Coupler Detached (LGR S/N: 1234)","End Of File"\n'
        "1,01/01/25 12:00:00 AM,10.000,20.000,Logged,\n2,01/01/25 01:00:00 AM,12.500,,,\n"
        "3,01/01/25 02:00:00 AM,11.000,25.000,,Logged\n"
    )
    np.testing.assert_array_equal(readings.values.T, VALUES)


def test_different_units_get_a_note(read):
    content = TOA5 + "TIMESTAMP,RECORD,BattV,T\nTS,RN,Volts,Deg C\n,,Min,Avg\n" + ROWS
    assert "different units, 'Volts', 'Deg C'" in said(read(content))
    assert "different units" not in said(read(content.replace("Volts", "Deg C")))


def test_net_radiation_is_no_record_number(read):
    assert read("Rn,G\n410,31\n395,28\n402,30\n").names == ["Rn", "G"]


@pytest.mark.parametrize("word", ["unavailable", "unknown", "Unknown", "no data"])
def test_a_word_for_a_gap(read, word):
    readings = read(table(a=[10, 12.5, 11], dead=[word] * 3, b=[20, word, 25]))
    np.testing.assert_array_equal(readings.values.T, VALUES)
    assert f"took {word.lower()!r} for a gap" in said(readings)
    with pytest.raises(ValueError, match="is not a number"):
        read(table(a=[1, 2, 3], b=[20, word, 25]), not_missing=word)


@pytest.mark.parametrize("marker", [-200, -999, -9999, 9999, -99.9, 999.9, -7999, 65535])
@pytest.mark.parametrize("outlier", [640, -150_000, 150_000])
def test_a_marker_and_an_outlier_are_both_named(read, marker, outlier):
    warm = np.random.default_rng(0).normal(20, 2, (2, 40)).round(1)
    warm[0, [3, 9]] = marker, outlier
    notes = said(read(table(a=warm[0], b=warm[1])))
    assert f"likely a gap; if so, say --missing {marker}" in notes
    assert f"line 11, column 1 (a): {outlier} is an outlier" in notes
    for flag in ("missing", "not_missing"):
        assert "likely" not in said(read(table(a=warm[0], b=warm[1]), **{flag: marker}))


def test_a_node_on_another_scale_has_no_outliers(read):
    rng = np.random.default_rng(0)
    low, pressure = rng.uniform(0, 30, (2, 200)).round(2), rng.integers(990, 1020, 200)
    assert 999 in pressure
    notes = said(read(table(a=low[0], b=low[1], p=pressure)))
    assert "the readings of 'p', 990 to 1019, lie far from the others" in notes
    assert "outlier" not in notes
    assert "likely" not in notes
