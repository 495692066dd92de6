"""Reading a measured demand: the ways in which people save a table, and what is refused."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import learnenv_jax as le
from learnenv_jax.cli import main
from learnenv_jax.demand import source, workbook

from .advice import options_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COUNT, NAMES = 72, ["Glucose µM", "Nitrate"]
TIMES = pd.date_range("2024-01-11", periods=COUNT, freq="h")
VALUES = np.round([1200, 5] * (1 + 0.1 * np.random.default_rng(0).standard_normal((COUNT, 2))), 2)
FRAME = pd.DataFrame({"time": TIMES} | dict(zip(NAMES, VALUES.T, strict=True)))


def text(stamp="%Y-%m-%d %H:%M:%S", sep=",", number="{:.2f}".format, head=("time",), rows=slice(None)):
    """The table, with `|` in the stamp for a separator."""
    spell = stamp if callable(stamp) else lambda time: time.strftime(stamp)
    lines = [
        sep.join([spell(time).replace("|", sep), *map(number, row)]) for time, row in zip(TIMES, VALUES, strict=True)
    ]
    return "\n".join([sep.join([*head, *NAMES]), *np.array(lines)[rows]]) + "\n"


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(".,", ",."))


def hour_ending(time):
    return f"{time - pd.Timedelta('1h'):%m/%d/%Y} {time.hour or 24:02}:00"


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "demand.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return le.read_demand(path, *arguments, **options)

    return read


CLEAN = text()
HEADER, BODY = CLEAN.split("\n", 1)
SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": text(sep="\t"),
    "padded": text(sep=" ,  "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "spaces": text("%Y-%m-%dT%H:%M", "   ").replace(NAMES[0], f'"{NAMES[0]}"'),
    "German": "sep=;\n" + text("%d.%m.%Y %H:%M", ";", german),
    "thousands": text(number='"{:,.2f}"'.format),
    "thin spaces": text(sep=";", number=lambda value: german(value).replace(".", "\u202f")),
    "exponents": text(number="{:.6E}".format),
    "titles": "Plate 7, run of 2024-01-10\nOperator,AB,lab 2\nRate,10\n2024-01-10\n\n" + CLEAN,
    "comments": "# logger 1.2\n# " + HEADER + "\n" + BODY.replace("\n", "\n# paused, 3\n", 1),
    "units": f"{HEADER}\nUTC,mM,mg/L\n{BODY}",
    "broken heading": CLEAN.replace(NAMES[0], '"Glucose\nµM"'),
    "empty rows and columns": "\n,,,,,\n" + re.sub(r"(?m)^(.+)$", r",\1,,", CLEAN).replace("\n", "\n\n", 9) + ",,,,,\n",
    "footer": CLEAN + "Total,86400,360\n\nSource: a, b, c, d\n",
    "joined files": text(rows=slice(40)) + text(rows=slice(38, None)),
    "newest first": text(rows=slice(None, None, -1)),
    "shuffled": text(rows=np.random.default_rng(0).permutation(COUNT)),
    "row numbers": FRAME.to_csv(),
    "R's row numbers": HEADER + "\n" + FRAME.set_axis(range(1, COUNT + 1)).to_csv(header=False),
    "remarks": FRAME.assign(remark='said "no";\nagain').to_csv(index=False),
    "AM and PM": text("%m/%d/%y %I:%M:%S %p"),
    "hour ending": text(hour_ending),
    "month names": text("%d-%b-%Y %H:%M"),
    "written out": text('"%A, %B %d, %Y %I:%M %p"'),
    "offsets": text(lambda time: (time + pd.Timedelta("330min")).strftime("%d/%m/%Y %H:%M +05:30")),
    "Zulu": text("%Y%m%dT%H%M%SZ"),
    "date and clock": text("%d/%m/%Y|%H.%M.%S", ";", german, ("Date", "Time")),
    "dotted both": text("%d.%m.%y|%H.%M.%S", ";", german, ("Datum", "Uhrzeit")),
    "date and hour": text("%Y%m%d|%H", head=("DATE", "Hour")),
    "calendar": text("%Y|%m|%d|%H", head=("Year", "Month", "Day", "Hour")),
}


def assert_clean(env):
    np.testing.assert_allclose(env.series, VALUES / VALUES.mean(axis=0), rtol=1e-12)
    assert env.names == tuple(NAMES)
    assert (env.reading.start, env.reading.spacing, env.reading.filled) == ("2024-01-11", 3600, (0, 0))


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_any_way_of_saving_gives_the_clean_result(content, read):
    assert_clean(read(content))


def test_workbooks_and_frames_give_the_clean_result(tmp_path):
    path, split = tmp_path / "book.xlsx", FRAME.assign(time=TIMES.time)
    split.insert(0, "date", TIMES.date)
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="Notes", index=False, header=False)
        split.to_excel(book, sheet_name="Data", startrow=3, startcol=2, index=False)
        book.sheets["Data"]["A1"] = "Run 7"
    zoned = FRAME.assign(time=TIMES.tz_localize("UTC").tz_convert("Asia/Tokyo"))
    for table in (
        path,
        FRAME,
        FRAME.set_index("time"),
        FRAME.set_index("time").rename_axis(None),
        FRAME.astype(str),
        zoned,
    ):
        assert_clean(le.read_demand(table))
    assert le.read_demand(FRAME["Nitrate"]).names == ("Nitrate",)
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME[::2].to_excel(book, sheet_name="Thin", index=False)
    with pytest.raises(le.InputError, match=r"'Data', 'Thin'.*--sheet"):
        le.read_demand(path)
    assert le.read_demand(path, sheet="thin").reading.spacing == 7200


@given(
    st.lists(st.tuples(*[st.floats(0.01, 1e7)] * 2), min_size=3, max_size=30),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", "."), (",", ",")]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_what_pandas_writes_is_read_back(tmp_path_factory, rows, marks, encoding):
    path, frame = tmp_path_factory.mktemp("written") / "demand.txt", pd.DataFrame(rows, columns=["é", "b"])
    frame.rename_axis("t").to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, float_format="%.5f")
    env = le.read_demand(path, ["É", "B"], missing=[])
    np.testing.assert_allclose(env.series / env.reading.factor, rows, atol=1e-5)


@pytest.mark.parametrize(
    ("content", "columns", "mean", "spacing"),
    [
        ("1.5\n2.5\n2\n", ("1",), (2,), 1),
        ("value\n1,5\n2,5\n2,0\n", ("value",), (2,), 1),
        ("0 4\n0.5 6\n1 5\n", ("2",), (5,), 0.5),
        ("a,b\n1,7\n3,5\n2,9\nTotal,21\n", ("a", "b"), (2, 7), 1),
        ("Time [min],420,600\n0,1,4\n5,3,6\n10,2,5\n", ("420", "600"), (2, 5), 5),
        ("a,t\n1,0\n3,2\n2,4\n", ("a",), (2,), 2),
        ("RH,T\n40,3\n60,1\n50,2\n", ("RH", "T"), (50, 2), 1),
        ("Time,OD\n23:30,1\n00:00,3\n00:30,2\n", ("OD",), (2,), 1800),
        ("Time,OD\n23:00:00,1\n24:00:00,3\n25:00:00,2\n", ("OD",), (2,), 3600),
        ("month,a\nJan-23,1\nFeb-23,3\nMar-23,2\n", ("a",), (2,), 29.5 * 86400),
        ("month,a\n2023-01,1\n2023-02,3\n2023-03,2\n", ("a",), (2,), 29.5 * 86400),
        ("date,a\n45292,1\n45293,3\n45294,2\n", ("a",), (2,), 1),
        ("Year,hare\n1900,1\n1901,3\n1902,2\n", ("hare",), (2,), 1),
        ("t;a;b\n0;(1,5);1,5-\n1;(0,5);0,5-\n2;8;5\n", ("a", "b"), (2, 1), 1),
        ("t,a\n0,−1\n1,5\n2,2\n", ("a",), (2,), 1),
    ],
)
def test_small_tables(content, columns, mean, spacing, read):
    found = read(content).reading
    assert (found.columns, found.mean, found.spacing, found.samples) == (columns, mean, spacing, 3)


@pytest.mark.parametrize(("name", "encoding"), [("Глюкоза", "cp1251"), ("濃度", "shift_jis"), ("Größe", "mac_roman")])
def test_the_names_asked_for_settle_the_code_page(name, encoding, read):
    content = CLEAN.replace(NAMES[0], name).encode(encoding)
    assert read(content, [" nitrate", name.lower()]).names == ("Nitrate", name)
    assert read(content, encoding=encoding).names == (name, "Nitrate")


@pytest.mark.parametrize(
    ("zone", "step"), [("America/Chicago", "1h"), ("Europe/London", "15min"), ("Australia/Sydney", "2h")]
)
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M %Z", "%Y-%m-%dT%H:%M%z"])
def test_clock_changes_lose_and_invent_nothing(zone, step, form, read):
    for start in ("2023-03-10", "2023-09-28"):
        times = pd.date_range(start, periods=pd.Timedelta("40D") // pd.Timedelta(step), freq=step, tz=zone)
        values = 2 + np.sin(np.arange(len(times)))
        env = read(pd.DataFrame({"time": times.strftime(form), "a": values}).to_csv(index=False))
        np.testing.assert_allclose(env.series[:, 0], values / values.mean())
        assert times[0].utcoffset() != times[-1].utcoffset() and not env.reading.changes


def with_cells(rows, cell):
    frame = FRAME.astype({"Nitrate": object})
    frame.loc[rows, "Nitrate"] = cell
    return frame.to_csv(index=False)


def test_short_gaps_are_interpolated_and_counted(read):
    with pytest.warns(UserWarning, match="Interpolated 3 of 72 samples of 'Nitrate'"):
        env = read(with_cells([10, 11], "n/a").replace(FRAME[30:31].to_csv(index=False, header=False), ""))
    wanted = VALUES.copy()
    wanted[30], wanted[9:13, 1] = (VALUES[29] + VALUES[31]) / 2, np.linspace(VALUES[9, 1], VALUES[12, 1], 4)
    np.testing.assert_allclose(env.series, wanted / wanted.mean(axis=0))
    assert env.reading.filled == (1, 3)
    assert env.reading.mean[1] == pytest.approx(np.delete(VALUES[:, 1], [10, 11, 30]).mean())
    with pytest.warns(UserWarning, match="Dropped 2 sample.s. at the start"):
        assert read(with_cells([0, 1], "")).reading.start == "2024-01-11 02:00:00"
    with pytest.warns(UserWarning, match="Closed up 1 line"):
        read("a\n1\n\n3\n2\n")
    with warnings.catch_warnings(action="error"):
        read(CLEAN)


LONG = FRAME.melt("time", var_name="sensor").sort_values("time", kind="stable").to_csv(index=False)
UNEVEN = "t,a\n0,1\n1,2\n1.4,4\n2,5\n3,6\n4,2\n"
EARLY_DAYS = "date,a\n01/02/2024,1\n02/02/2024,3\n03/02/2024,2\n"
# The file, what the refusal says, the options that it offers, and the mean of the last column with those.
DOUBTS = [
    (EARLY_DAYS, r"'01/02/2024' in 'date' on line 2.*dayfirst=True \(--day-first", {"dayfirst": True}, 2),
    ("t;a\n0;1,250\n1;1,750\n", r"'1,250' on line 2.*--decimal", {"decimal": ","}, 1.5),
    ("t;a\n0;1.250\n1;1.750\n", r"'1.250' on line 2.*--decimal", {"decimal": ","}, 1500),
    (
        with_cells([5], -200),
        r"-200 in 'Nitrate'.*line 7.*missing=-200",
        {"missing": -200},
        np.delete(VALUES[:, 1], 5).mean(),
    ),
    (
        with_cells([5], 999.9),
        r"999.9 in 'Nitrate'.*--missing none",
        {"missing": []},
        (VALUES[:, 1].sum() - VALUES[5, 1] + 999.9) / COUNT,
    ),
    (with_cells([5], "OVER"), r"'OVER' in 'Nitrate' on line 7", {"missing": "over"}, np.delete(VALUES[:, 1], 5).mean()),
    (
        with_cells(range(5, 9), ""),
        r"4 in a row from 2024-01-11 05:00.*max_gap=4",
        {"max_gap": 4},
        np.delete(VALUES[:, 1], range(5, 9)).mean(),
    ),
    (LONG, r"long form: line 3.*by='sensor'", {"by": "sensor"}, VALUES[:, 1].mean()),
    ("0,10\n1,12\n2,14\n", r"commas from line 1.*--separator", {"separator": ","}, 12),
    (UNEVEN, r"line 4 comes 0.4.*resample=1", {"resample": 1}, (1 + 3 + 5 + 6 + 2) / 5),
    ("t,a\n0,1\n1,2\n1,4\n2,5\n", r"line 3 and line 4.*resample", {"resample": 1}, 3),
    ("t,a\n0,1\nlate,3\n2,2\n", r"'late' in 't' on line 3.*--missing late", {"missing": "late"}, 1.5),
]


@pytest.mark.parametrize(("content", "message", "options", "mean"), DOUBTS, ids=[doubt[1] for doubt in DOUBTS])
def test_a_doubt_names_its_place_and_the_option_that_settles_it(
    content, message, options, mean, read, tmp_path, capsys
):
    with pytest.raises(le.InputError, match=message) as refusal:
        read(content)
    assert read(content, **options).reading.mean[-1] == pytest.approx(mean)
    for name, value, flag in options_in(str(refusal.value)):
        assert main(["demand", str(tmp_path / "demand.csv"), "--json", *flag]) == 0
        assert tuple(json.loads(capsys.readouterr().out)["mean"]) == read(content, **{name: value}).reading.mean


def test_options_in_combination(read):
    assert_clean(read(LONG, by="Sensor"))
    assert read(EARLY_DAYS, dayfirst=False).reading.spacing == 30 * 86400
    with pytest.warns(UserWarning, match="Resampled 72 rows into 12 means over 6 h"):
        env = read(LONG, "nitrate", by="sensor", resample="6h")
    np.testing.assert_allclose(env.series[:, 0] / env.reading.factor, VALUES[:, 1].reshape(12, 6).mean(axis=1))
    assert read(CLEAN, resample="1d").reading.samples == 3
    with pytest.warns(UserWarning, match="-200 in 'Nitrate' looks like a marker"):
        read(with_cells([5], -200), missing=-999)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no table of numbers"),
        (HEADER, {}, "no table of numbers"),
        ("t,a\n0,1\n", {}, "1 row"),
        (bytes(range(256)) + bytes(9) + b"1", {}, "neither text nor a workbook"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        ("t,a\n0,1\n1,2,5\n2,3\n", {}, "more cells on line 3"),
        ("t,a,a\n0,1,2\n1,2,3\n", {}, "2 columns called 'a'"),
        ("t,a\n0,1\n1,2\n2,1\n1e9,3\n", {}, "past the limit of 10,000,000"),
        ("d,a\n13/01/2024,1\n14/01/2024,2\n01/15/2024,3\n", {}, "'01/15/2024' in 'd' on line 4, which is no date"),
        ("t,a\n0,1.5\n,2.5\n,4.5\n3,1.5\n", {}, "'' in 't' on line 3.*give every row its time"),
        ("t,a\n0,0\n1,0\n", {}, "is 0 throughout"),
        (with_cells([5], "inf"), {}, "inf in 'Nitrate' on line 7"),
        (with_cells([5], "1,2,3"), {}, "'1,2,3' in 'Nitrate' on line 7"),
        (with_cells(range(COUNT), ""), {"columns": "Nitrate"}, "no values in 'Nitrate'"),
        (with_cells([5], "4,5"), {}, "'4,5' in 'Nitrate' on line 7.*with one mark"),
        (CLEAN, {"columns": "nitrat"}, "did you mean 'Nitrate'"),
        (CLEAN, {"columns": ["nitrate", "NITRATE"]}, "twice"),
        (CLEAN, {"columns": []}, "is empty"),
        (CLEAN, {"resample": 5}, "resample=5 does not suit"),
        (CLEAN, {"spread": 0.9}, "use a spread below"),
        (CLEAN, {"spread": [0.1] * 3}, "does not fit 2"),
        (CLEAN, {"repeats": 0}, "repeats=0"),
        (CLEAN, {"interval": -1}, "interval=-1"),
        (CLEAN, {"encoding": "ascii"}, "not ascii text at line 1"),
        (CLEAN, {"encoding": "nonsense"}, "is not known"),
        (CLEAN, {"sheet": "Data"}, "no workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(content, options, message, read):
    with pytest.raises(le.InputError, match=message):
        read(content, **options)


def test_an_absent_or_oversized_file_is_refused_unread(tmp_path):
    with pytest.raises(le.InputError, match="cannot be read"):
        le.read_demand(tmp_path / "huge.csv")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(source.MAX_BYTES + 10**6)
    with pytest.raises(le.InputError, match="201 MB, past the limit of 200 MB"):
        le.read_demand(tmp_path / "huge.csv")


def test_a_workbook_is_judged_by_its_unpacked_size(tmp_path, monkeypatch):
    FRAME.to_excel(path := tmp_path / "book.xlsx")
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", path.stat().st_size)
    with pytest.raises(le.InputError, match=r"unpacked, holds .* past the limit"):
        le.read_demand(path)


@pytest.mark.full
def test_a_million_rows(read):
    values = np.random.default_rng(0).uniform(1, 2, 10**6)
    frame = pd.DataFrame({"time": pd.date_range("2020", periods=10**6, freq="min"), "a": values})
    env = read(frame.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"))
    np.testing.assert_allclose(env.series[:, 0], values / values.mean())
