"""Tables with one row per sensor and time. Each is made from a grid, which must come back."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest

from oacfl.analysis.long_shape import LongOptions
from oacfl.analysis.readings import read_readings
from oacfl.tables import TableOptions

GRID = np.random.default_rng(0).normal(21, 2, (3, 12)).round(1)  # sensors, times
WHEN = [datetime(2024, 12, 31, 3) + timedelta(hours=5 * n) for n in range(12)]
BY_SENSOR = [(k, n) for k in range(3) for n in range(12)]
BY_TIME = sorted(BY_SENSOR, key=lambda place: place[1])
SHUFFLED = [BY_SENSOR[i] for i in np.random.default_rng(1).permutation(36)]


def long(header, form, places=SHUFFLED):
    """`form` spells a row from its time t, step n, sensor s, sensor's number k and value v."""
    rows = (form.format(t=WHEN[n], n=n, s="abc"[k], k=k + 9, v=GRID[k, n]) for k, n in places)
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def read(tmp_path):
    def run(content, *names, where=(), options=None, **more):
        (path := tmp_path / "r.csv").write_text(content)
        long = LongOptions(*names, **more)
        return read_readings(path, options=TableOptions(**options or {}), long=long, where=where)

    return run


def said(readings):
    return "\n".join(readings.notes)


@pytest.mark.parametrize("places", [BY_SENSOR, BY_TIME, SHUFFLED, BY_TIME[::-1]])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("entity_id,state,last_changed", "sensor.{s},{v},{t:%Y-%m-%dT%H:%M:%S}.000Z"),
        ("time,sensor,temperature", "{t},{k},{v}"),
        ("time,sensor_id,value,battery", "{t},{k},{v},3.{n}"),
        ("Zeit;Raum;Temperatur", "{t:%d.%m.%Y %H:%M};{s};{v}"),
        ("time,date,device,reading", "{t:%I:%M %p},{t:%m/%d/%y},{s},{v}"),
        ("date,time,node,temp", "{t:%Y-%m-%d} 00:00:00,{t:%H:%M},{s},{v}"),
        ("date,hour,station,pm25", "{t:%Y%m%d},{t.hour},{s},{v}"),
        ("hour,day,month,year,station,pm25", "{t.hour},{t.day},{t.month},{t.year},{s},{v}"),
        ("when,room,temp", "{t:%d %b %Y %H:%M},{s},{v}"),
        ("ts,mote,temp", "17000{n:02}000,{k},{v}"),
        ("epoch,moteid,temp", "{n},{k},{v}"),
        ("t,probe,y", "{n}.5,{s},{v}"),
        ("time,variable,value", "{t},{s},{v}"),
        ("time,station,lat,lon,temp", "{t},{s},{k}.5,{k}.25,{v}"),
        ("id,time,sensor,unit,value", "{k}{n:02},{t},{s},C,{v}"),
        ("received,time,site,sensor,value", "{t:%Y-%m-%d %H}:00:{k:02},{t},x{k:.0e},{s},{v}"),
        ("", "{t},{s},{v}"),
    ],
)
def test_a_plain_long_table_needs_no_flag(read, header, form, places):
    readings = read(long(header, form, places))
    np.testing.assert_array_equal(readings.values, GRID)
    assert "--node-column" in said(readings)
    assert "3 nodes" in said(readings)


def test_the_command_gives_each_rows_time(oacfl_cli, tmp_path):
    (path := tmp_path / "r.csv").write_text(long("at,who,x,y", "{t},{k},{v},{n}.5"))
    flags = "--function", "mean", "--node-column", "who", "--value-column", "x"
    got = json.loads(oacfl_cli("compute", path, *flags, "--json", "--time-column", "at").out)
    np.testing.assert_allclose(got["functions"]["mean"]["over_the_air"], GRID.mean(0))
    assert (got["columns"], got["times"]) == (["9", "10", "11"], list(map(str, WHEN)))
    assert "2024-12-31 03:00:00\n" in oacfl_cli("compute", path, *flags).out


def test_a_lacking_row_and_a_marked_one_are_gaps(read):
    content = long("time,sensor,value", "{t},{s},{v}", [p for p in SHUFFLED if p != (1, 4)])
    content = content.replace(f"{WHEN[7]},c,{GRID[2, 7]}", f"{WHEN[7]},c,unavailable")
    content += f"{WHEN[0]},door,on\n{WHEN[1]},door,off\n{WHEN[2]},,5\n"
    expected = GRID.copy()
    expected[[1, 2], [4, 7]] = np.nan
    readings = read(content)
    np.testing.assert_array_equal(readings.values, expected)
    for part in ("2 gaps", "'door' (no reading is a number)", "1 row with a gap in 'sensor'"):
        assert part in said(readings)


def test_one_instant_in_two_zones_is_one_row(read):
    readings = read(
        "time,node,value\n2025-01-01T01:00+01:00,a,1\n2025-01-01T00:00:00Z,b,2\n"
        "2025-01-01T00:30+01:00,a,3\n2024-12-31 23:30,b,4\n"
    )
    assert readings.values.tolist() == [[3, 1], [4, 2]]


def test_duplicates(read):
    content = long("time,sensor,value", "{t},{s},{v}", BY_SENSOR)
    same = read(content + f"{WHEN[0]},a,{GRID[0, 0]}\n")
    np.testing.assert_array_equal(same.values, GRID)
    assert "1 duplicate row" in said(same)
    content += f"{WHEN[0]},a,30\n"
    with pytest.raises(ValueError, match=r"lines 2 and 38: 'a' has two readings.*--time-step"):
        read(content)
    assert read(content, time_step="1h").values[0, 0] == (GRID[0, 0] + 30) / 2


@pytest.mark.parametrize("name", ["unit", "parameter", "what"])
@pytest.mark.parametrize("step", [None, "1h"])
def test_quantities_are_never_mixed(read, name, step):
    content = long(f"time,sensor,{name},value", "{t},{s},temp,{v}\n{t},{s},rh,5{n}")
    with pytest.raises(ValueError, match=f"--where {name}=temp"):
        read(content, time_step=step)
    chosen = read(content, where=[f"{name}=temp"], time_step=step)
    np.testing.assert_array_equal(chosen.values, GRID)


def test_nor_are_sensors_with_different_units(read):
    content = long("time,sensor,unit,value", "{t},{s},C,{v}").replace("c,C", "c,%")
    with pytest.raises(ValueError, match="different quantities"):
        read(content)
    assert read(content, where=["unit=C"]).names == ["a", "b"]
    assert read(content, where=["unit=C,%"]).names == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("header", "form", "node"),
    [
        ("time,sensor,temp,humidity", "{t},{s},{v},4{n}", "sensor"),
        ("time,nr2,temp", "{t},{k},{v}", "nr2"),
        ("time,parameter,temp", "{t},{s},{v}", "parameter"),
        ("room,temp", "{s},{v}", "room"),
        ("time,sensor,state,temp", "{t},{s},{n},{v}", "sensor"),
        ("time,sensor,setpoint,temp", "{t},{s},{k}.5,{v}", "sensor"),
    ],
)
def test_a_doubtful_shape_gets_a_note_with_the_flags(read, header, form, node):
    content = long(header, form, BY_TIME)
    assert read(content).values.shape[1] == 36
    assert f"--node-column {node} --value-column" in said(read(content))
    np.testing.assert_array_equal(read(content, node, "temp").values, GRID)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,weather,a,b", "17000{n:02}{k:03},{s},{v},{v}"),
        ("time,sensor 1,sensor 2", "{t},{v},2{n}"),
        ("a,b,c", "{k},2{k},{v}"),
    ],
)
def test_a_wide_table_gets_no_such_note(read, header, form):
    assert "--node-column" not in said(read(long(header, form, BY_TIME)))


@pytest.mark.parametrize(
    ("header", "form"),
    [("", "{n},{k},{v}"), ("time,who,temp", "{t:%Y-%m-%d %H}:00:{k:02},{s},{v}")],
)
def test_without_telling_names_there_is_still_a_note(read, header, form):
    assert "--node-column" in said(read(long(header, form, BY_TIME)))


def test_a_time_by_another_name_is_not_passed_over(read):
    content = long("slot,sensor,value", "S{n:02},{s},{v}", BY_TIME[:3] + BY_TIME[3:][::-1])
    with pytest.raises(ValueError, match="say --time-column slot"):
        read(content)
    assert read(content, time_columns=["slot"]).values[:, 1].tolist() == GRID[:, -1].tolist()


def test_signs_of_mixed_quantities_get_a_note(read):
    content = "entity_id,state\nsensor.hall_temperature,20\nsensor.hall_humidity,55\n"
    assert "speak of 'humidity', 'temperature'" in said(read(content))
    content = long("time,sensor,what,value", "{t},{s},T,{v}\n{t:%Y-%m-%d %H}:01,{s},RH,5{n}")
    assert "rows that differ in 'what'; --where what=T" in said(read(content, time_step="1h"))


def test_columns_reads_a_long_table_as_it_stands(read):
    content = long("time,sensor,value", "{t},{s},{v}")
    assert read(content, options={"columns": "value"}).values.shape == (1, 36)


@pytest.mark.parametrize("places", [BY_SENSOR, BY_TIME])
def test_without_a_time_the_order_counts(read, places):
    np.testing.assert_array_equal(read(long("sensor,value", "{s},{v}", places)).values, GRID)
    uneven = read(long("sensor,value", "{s},{v}", places[1:]), "sensor")
    assert "11 to 12 readings, so a lost one shifts" in said(uneven)


def test_sensors_with_clocks_of_their_own(read):
    content = long("time,sensor,value", "{t:%Y-%m-%d %H}:00:{k:02},{s},{v}")
    with pytest.raises(ValueError, match=r"no two nodes have a reading at the same time.*-step"):
        read(content)
    stepped = read(content, time_step="1min")
    np.testing.assert_array_equal(stepped.values, GRID)
    assert stepped.times == [when.isoformat() for when in WHEN]
    days = np.array([when.day for when in WHEN])
    daily = [GRID[:, days == day].mean(1) for day in (31, 1, 2)]
    np.testing.assert_allclose(read(content, time_step="1d").values.T, daily)
    start = "".join(f"2024-12-31 00:00:00,{sensor},20\n" for sensor in "abc")
    assert "only 1.1 of 3 nodes share a time; --time-step" in said(read(content + start))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"node_column": "sensr"}, "did you mean 'sensor'"),
        ({"node_column": "x", "value_column": "x"}, "different columns"),
        ({"node_column": "sensor"}, "--value-column NAME, with one of 'x', 'y'"),
        ({"node_column": "x", "value_column": "sensor"}, "line 2, column 2 .sensor.: 'a' is not"),
        ({"value_column": "x", "time_step": "soon"}, "such as 30s"),
        ({"value_column": "x", "time_columns": ["none"], "time_step": "1h"}, "needs times"),
        ({"where": ["sensor"]}, "COLUMN=VALUE"),
        ({"where": ["sensor=d"]}, "no row has 'd' in 'sensor', which holds 'a', 'b', 'c'"),
    ],
)
def test_bad_flags(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(long("time,sensor,x,y", "{t},{s},{v},{v}", BY_TIME), **options)


def test_many_rows_and_nodes(read):
    values = np.random.default_rng(0).integers(50, size=(400, 250))
    stamps = [datetime(2025, 1, 1) + timedelta(minutes=n) for n in range(250)]
    rows = (f"{stamps[n]},s{k},{v}\n" for (k, n), v in np.ndenumerate(values))
    np.testing.assert_array_equal(read("time,sensor,value\n" + "".join(rows)).values, values)
