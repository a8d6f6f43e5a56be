"""Files as people, loggers and spreadsheets save them give the right numbers, or say why not."""

import datetime as dt

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxctl.estimation.reading._csv import read_table


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "run.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_table(path, **options)

    return read


@pytest.fixture
def refusal(read):
    def refusal(text, **options):
        with pytest.raises(ValueError, match=r"run\.csv") as caught:
            read(text, **options)
        return str(caught.value)

    return refusal


def at_times(*times):
    return "t;x\n" + "".join(f"{time};1\n" for time in times)


LAYOUTS = {
    "commas": "t,x,y\n0,1.5,-2\n1,,4\n",
    "semicolons": "t;x;y\n0;1,5;-2\n1;;4",
    "tabs": "t\tx\ty\n0\t1,5\t-2\n1\t\t4\n",
    "bars": "| t | x | y |\n|---|---|---|\n| 0 | 1.5 | -2 |\n| 1 | | 4 |\n",
    "spaces": "x against t\n  t    x   y\n  0  1.5\t-2\n  1  NaN   4  \n",
    "numpy": "# t is in seconds\n# t x y\n0.0e+00 1.5e+00 -2.0e+00\n1 nan 4\n",
    "excel": "\ufeffsep=;\r\nt;x;y\r\n0;1,5;-2\r\n1;#N/A;4\r\n;;\r\n",
    "cr": "t,x,y\r0,1.5,-2\r1,,4\r",
    "quotes": '"t", "x" ,"y"\n"0", "1,5" ,"-2"\n"1","","4"\n',
    "titles": '"Run 5 at t\nt,10:30\nRate,5\n\nt,x,y\n# t,a,b\n0,1.5,-2\n1,,4\n',
    "units": "t,x,y\n[s],1/s,m3\n0,1.5,-2\n\n,,\n1,,4\n",
    "empty columns": ",t,,x,y,\n,0,,1.5,-2,\n,1,,,4,,\n",
    "pandas": ",Unnamed: 0,t,x,y\n0,7,0,1.5,-2\n1,3,1,,4\n",
    "restart": "Log 1\nt,x,y\ns,g,g\n0,1.5,-2\nLog 1\nt, x, y\ns,g,g\n1,,4\n",
    "footer": "t,x,y\n0,1.5,-2\n#0.5,9,9\n1,,4\nExported on 5 May 2024\n",
    "time last": "y,x,t\n-2,1.5,0\n# 9,9,0.5\n4,,1\n",
    "notes": 't,x,y,note\n0,1.5,-2,"two\nlines, here"\n,,,a remark\n1,,4\n',
    "labels": "note,t,x,y\n#1,0,1.5,-2\n#2,1,,4\n",
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    table = read(LAYOUTS[name], required=["x"], ignore=["note"])
    assert_array_equal(table.times, [0, 1])
    assert sorted(table.columns) == ["x", "y"]
    assert_array_equal(table.columns["x"], [1.5, np.nan])
    assert_array_equal(table.columns["y"], [-2, 4])


def test_lines_and_order_are_the_files(read):
    table = read('Title\n"x\n(g)",t\n1,5\n\n2,3\n# note\n3,3\n', start_time=2)
    assert (table.header_line, table.start_time, list(table.columns)) == (2, 2.0, ["x (g)"])
    assert_array_equal(table.lines, [4, 6, 8])
    assert_array_equal(table.times, [5, 3, 3])


def test_options(read):
    table = read(
        "Zeit:°C\n0:1,234\n".encode("cp1252"),
        time="Zeit",
        separator=":",
        decimal=",",
        encoding="cp1252",
    )
    assert_array_equal(table.columns["°C"], [1.234])
    assert table.start_time == 0
    assert_array_equal(read(at_times(45293, 45294), start_time=45293).times, [45293, 45294])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "0.5"], [1234, 0.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234,5", "2.000"], [1234.5, 2000]),
        (["1\u00a0234,5", "1\u202f000", "\u00a02\u00a0"], [1234.5, 1000, 2]),
        (["1'234.5", "+.5", "5."], [1234.5, 0.5, 5]),
        (["\u22121,5E\u22123", "1,234e3", "2D2"], [-0.0015, 1234, 200]),
        (["", "NaN", "NA", "n/a", "#N/A", "NULL", "-"], [np.nan] * 7),
    ],
)
def test_numbers(read, cells, values):
    table = read("t;x\n" + "".join(f"0;{cell}\n" for cell in cells))
    assert_array_equal(table.columns["x"], values)


def test_a_point_between_commas_is_decimal(read):
    assert_array_equal(read("t,x\n0,1.234\n").columns["x"], [1.234])


@pytest.mark.parametrize(
    "cell", ["<0.01", "12 mg", "inf", "1e999", "n.d.", "#DIV/0!", "1_0", "10²", "1,2,3", "1 2"]
)
def test_other_text_is_no_number(refusal, cell):
    message = refusal(f"t;x\n0;1\n1;{cell}\n")
    assert f"line 3: {cell!r} in column 'x' is not a finite number" in message
    assert "`ignore=['x']`" in message


@pytest.mark.parametrize(
    ("cells", "options", "times"),
    [
        (["9:30", "10:45"], {"time_unit": "min"}, [0, 75]),
        (["10:00:00", "10:00:01.5", "10:00:02,25"], {}, [0, 1.5, 2.25]),
        (["12:30 AM", "11:30 am", "12:30 PM", "1:30 p.m."], {"time_unit": "h"}, [0, 11, 12, 13]),
        (["0:00:00", "36:00:00"], {"time_unit": "d"}, [0, 1.5]),
        (["0:00", "25:30"], {"time_format": "%H:%M", "time_unit": "h"}, [0, 25.5]),
        (["0:00", "61:30.5", "1:02:00"], {"time_format": "%M:%S"}, [0, 3690.5, 3720]),
        (["2024-03-01", "2024-02-28T12:00"], {"time_unit": "d"}, [0, -1.5]),
        (
            ["2024-03-31T01:00+01:00", "2024-03-31 03:00+0200", "2024-03-31T02:00Z"],
            {},
            [0, 3600, 7200],
        ),
        (["2024-03-01T00:00Z", "2024-03-01T00:00-05:30"], {"time_unit": "h"}, [0, 5.5]),
        (["12.01.2024", "13.01.2024"], {"time_unit": "d"}, [0, 1]),
        (["1/12/2024 11:00 PM", "1/13/2024 1:00 AM"], {"time_unit": "h"}, [0, 2]),
        (["01/02/24 10:00", "01/02/24 10:01"], {}, [0, 60]),
        (["31-Jan-24", "01-Feb-24"], {"time_unit": "d"}, [0, 1]),
        (["01/02/2024", "01/03/2024"], {"time_format": "%d/%m/%Y", "time_unit": "d"}, [0, 29]),
        (["10.30", "10.45"], {"time_format": "%H.%M"}, [0, 900]),
        (["10:30", "10:31"], {"start_time": "10:29"}, [60, 120]),
        (["10:30", "10:31"], {"start_time": -2, "time_unit": "min"}, [2, 3]),
        (["2024-01-02 10:30"], {"start_time": dt.time(10)}, [1800]),
        (["13/01/2024 00:01"], {"start_time": dt.datetime(2024, 1, 12, 23, 59)}, [120]),
        (["2024-01-02"], {"start_time": np.datetime64("2024-01-01T23:00")}, [3600]),
    ],
)
def test_clock_times(read, cells, options, times):
    table = read(at_times(*cells), **options)
    assert_allclose(table.times, times)
    assert table.start_time == 0


def test_a_label_settles_hours_or_minutes(read):
    assert_array_equal(read("t,x\nmm:ss,g\n10:30,1\n11:00,2\n").times, [0, 30])
    assert_array_equal(read("t (hh:mm),x\n0:00,1\n0:30,2\n", time="t (hh:mm)").times, [0, 1800])


def test_dates_in_their_own_column(read, refusal):
    text = "day,t,x\n2024-01-01,09:00,1\n2024-01-02,09:05,2\n"
    assert_array_equal(read(text, time=("day", "t")).times, [0, 86700])
    assert "`time=('day', 't')`" in refusal(text)
    assert "line 3: '2024-01-02' in column 'day' is another day" in refusal(text, ignore="day")


@pytest.mark.parametrize("clock", ["", " 10:30", ", 1:30:15 PM", " 10:30:15.25+01:00"])
def test_the_suggested_date_formats_work(read, refusal, clock):
    text = at_times(f"01/02/2024{clock}", f"01/03/2024{clock}")
    message = refusal(text)
    assert "line 3" in message
    formats = message.split("'")[-4::2]
    assert [read(text, time_format=each, time_unit="d").times[1] for each in formats] == [29, 1]


@pytest.mark.parametrize(
    ("text", "options", "parts"),
    [
        ("", {}, ["line 1: there is no header"]),
        ("t,x\n", {}, ["line 1: there are no rows"]),
        ("x at t\nTime (s),x\n0,1\n", {}, ["line 2", "`time='Time (s)'`"]),
        ("T;x\n0;1\n", {}, ["line 1", "`time='T'`"]),
        ("0,1\n1,2\n", {}, ["line 1", "add a row of names"]),
        ("t:x\n0:1\n", {}, ["line 1", "`separator`"]),
        ("t,Feed\n0,1\n", {"required": ["feed"]}, ["no column 'feed'", "mean 'Feed'?"]),
        ("t,x,x\n0,1,2\n", {}, ["line 1: 2 columns are named 'x'"]),
        ("t,x,\n0,1,2\n", {}, ["line 2: '2' is in column 3", "`ignore=['']`"]),
        (",t,x\n0.5,0,1\n", {}, ["line 2: '0.5' is in column 1"]),
        ("t,x,y\n0,1\n", {}, ["line 2: '0,1' splits at ',' into 2", "3 cells"]),
        ("t,x\n0,1,5\n", {}, ["line 2: '0,1,5'", "a number with a comma"]),
        ("t x y\n0 2\n", {"ignore": ["y"]}, ["line 2: '0 2' splits at spaces"]),
        ("t,x\n0,1\n1;2\n", {}, ["line 3: '1;2'", "`separator`"]),
        ("t,x\n0,1\n,2\n", {}, ["line 3: ',2' has values but no time"]),
        ("t,x\n,<0.01\n0,1\n", {}, ["line 2", "no time"]),
        ("t,x\n0,1\n#REF!,2\n", {}, ["line 3", "no time"]),
        ("t,x\n0,1\nTotal,1\n", {}, ["line 3: 'Total,1'", "start it with '# '"]),
        ("t,x,y\n0,1,2\nt,y,x\n1,2,1\n", {}, ["line 3: 't,y,x' is text amid the data"]),
        ("0,1,\nt,x,y\n1,2,3\n", {}, ["line 1: '0,1,' looks like data"]),
        ('t,x,n\n0,1,"odd\n1,2,\n', {"ignore": "n"}, ["line 2: a quote runs on to line 3"]),
        ('t,x,n\n0,1,"\n1,2,"\n', {"ignore": "n"}, ["line 2: a quote runs on to line 3"]),
        (b"Run\nt,\xb0C\n0,1\n", {}, ["line 2", "utf-8-sig", "`encoding`"]),
        ("t;x\n0;1,234\n", {}, ["line 2: '1,234'", "`decimal=','` if it is 1.234", "is 1234."]),
        ("t;x\n0;1.234\n", {}, ["line 2: '1.234'", "ambiguous"]),
        ('t,x\n0,"1,234"\n', {}, ["line 2: '1,234'", "ambiguous"]),
        ("t;x\n0;1,5\n1;2.5\n", {}, ["line 3: '2.5'", "'1,5' on line 2", "`decimal`"]),
        ("t;x\n0;1,5\n", {"decimal": "."}, ["line 2: '1,5'", "`decimal=','`"]),
        (at_times(45293, 45294), {}, ["line 2: '45293'", "date saved as a number"]),
        (at_times("23:59", "00:01"), {}, ["line 3: '00:01'", "'23:59' on line 2", "midnight"]),
        (at_times("31.12.", "01.01."), {"time_format": "%d.%m."}, ["line 3", "new year"]),
        (at_times("00:00", "00:30"), {}, ["line 2", "`time_format='%M:%S'`"]),
        (at_times("10:30", "45:00"), {}, ["line 3", "`time_format='%H:%M'`"]),
        (at_times("10:30.5"), {}, ["line 2", "minutes and seconds"]),
        (at_times("10:30", "1:00:00"), {}, ["line 2", "minutes and seconds"]),
        (at_times("10:30", "10:61"), {}, ["line 3: '10:61'", "not a clock time"]),
        (at_times("13:30 PM"), {}, ["line 2", "not a clock time"]),
        (at_times("10:30"), {"time_format": "%Y"}, ["line 2", "`time_format='%Y'`"]),
        (at_times("13/01/2024", "01/14/2024"), {}, ["line 3", "same order"]),
        (at_times("2024-01-01 10:00", "11:00"), {}, ["line 3", "has no date"]),
        (at_times("2024-01-01T10:00", "2024-01-01T11:00Z"), {}, ["line 3", "a UTC offset"]),
        (at_times("10:30"), {"start_time": "noon"}, ["line 2", "`start_time='noon'`"]),
        (at_times("10:30"), {"start_time": dt.date(2024, 1, 1)}, ["has no date", "start_time"]),
        (at_times(0), {"start_time": "10:30"}, ["line 2", "`start_time` must be one too"]),
    ],
)
def test_refusals_name_the_line_and_the_cause(refusal, text, options, parts):
    message = refusal(text, **options)
    for part in parts:
        assert part in message


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("time", ""),
        ("ignore", ["t"]),
        ("separator", "tab"),
        ("decimal", ";"),
        ("time_unit", "hours"),
        ("start_time", np.nan),
        ("encoding", "unknown"),
    ],
)
def test_bad_options_are_named(refusal, option, value):
    assert f"`{option}" in refusal(at_times(0), **{option: value})
