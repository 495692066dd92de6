"""Files as instruments and agencies export them. Each is read as pandas reads it, at once or by following advice."""

import datetime
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import learnenv_jax as le

from ..helpers import DATA, command, finish
from .advice import followed_in_python, followed_on_the_command_line, options_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FILES = DATA / "demand" / "exports"


def table(name, **options):
    return pd.read_csv(FILES / name, **options)


def halved(name):
    cells = table(name).ammonia.astype(str)
    return (
        table(name).assign(ammonia=cells.str.lstrip("< ").astype(float) / (1 + cells.str.startswith("<"))).iloc[:, 1:]
    )


def by_label(name, labels, values):
    rows = table(name)
    groups = rows.groupby(rows[labels].astype(str).agg(" ".join, axis=1), sort=False)[values]
    return pd.DataFrame({label: group.to_numpy() for label, group in groups})


# The measured values by pandas, the spacing, the options that the advice leads to, and words of the report.
EXPECTED = {
    "plate_wells_in_rows.csv": (lambda name: table(name, skiprows=5, header=None, index_col=0).T, 600, [], "Each row"),
    "long_form_in_turn.csv": (lambda name: by_label(name, ["reactor"], "od"), 900, ["by"], "in turn"),
    "long_form_two_labels.csv": (lambda name: by_label(name, ["lake", "depth"], "nitrogen"), 604800, ["by"], ""),
    "compact_hours.csv": (lambda name: table(name, sep=";")[["TEMP", "HUM"]], 3600, ["max_gap"], "Interpolated 20"),
    "compact_hours_first.csv": (lambda name: table(name)[["temp"]], 3600, [], "from 2024-06-01"),
    "compact_minutes.csv": (lambda name: table(name)[["flux"]], 1800, [], "from 2024-06-01"),
    "year_first_whole_year.csv": (lambda name: table(name)[["nitrate"]], 86400, [], "from 2024-01-01"),
    "cgm_untimed_rows.csv": (lambda name: table(name).iloc[4:, -1:], 300, [], "Dropped 4 line"),
    "plate_two_reads.csv": (lambda name: table(name, skiprows=2, nrows=12)[["A1", "A2"]], 900, ["table"], "(OD)"),
    "plate_stopped_early.csv": (lambda name: table(name).dropna()[["A1", "A2"]], 900, [], "Passed over 6"),
    "below_detection.csv": (halved, 30 * 86400, [], "Replaced 2 of 24"),
    "below_detection_mostly.csv": (halved, 30 * 86400, [], "Replaced 14 of 24"),
    "gauge_rdb.txt": (lambda name: table(name, sep="\t", skiprows=[0, 1, 3])[["1234_00060"]], 900, [], ""),
}


def assert_holds(env, expected):
    assert env.names == tuple(expected.columns)
    np.testing.assert_allclose(env.reading.mean, expected.mean(), rtol=1e-12)
    if not any(env.reading.filled):
        np.testing.assert_allclose((env.series - env.reading.offset) / env.reading.factor, expected, rtol=1e-9)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_is_read_rightly_at_once_or_by_its_advice(name, capsys):
    by_pandas, spacing, advised, words = EXPECTED[name]
    env, options = followed_in_python(FILES / name)
    assert_holds(env, by_pandas(name))
    assert (env.reading.spacing, list(options)) == (spacing, advised) and words in str(env.reading)
    report = followed_on_the_command_line(FILES / name, capsys)
    assert (tuple(report["columns"]), tuple(report["mean"])) == (env.names, env.reading.mean)


@pytest.mark.parametrize("name", EXPECTED)
def test_the_same_cells_in_a_workbook_give_the_same(name, tmp_path):
    book = openpyxl.Workbook()
    for line in (FILES / name).read_text().splitlines():
        cells = [] if line.startswith("#") else re.split("[,;\t]", line)
        book.active.append([float(cell) if re.fullmatch(r"[\d.]+", cell) else cell or None for cell in cells])
    book.save(tmp_path / "book.xlsx")
    assert_holds(followed_in_python(tmp_path / "book.xlsx")[0], EXPECTED[name][0](name))


def test_the_second_read_of_a_plate_by_its_title_or_number():
    for choice in ("gfp", 2):
        assert le.read_demand(FILES / "plate_two_reads.csv", "A1", table=choice).reading.mean == (9220.5,)
    with pytest.raises(le.InputError, match=r"table=3 is not one of the 2 table.*'OD', 'GFP'"):
        le.read_demand(FILES / "plate_two_reads.csv", table=3)


VALUES = pd.DataFrame(np.round(np.random.default_rng(0).uniform(1, 2, (12, 2)) * [1, 5], 3), columns=["A1", "B2"])
MINUTES = pd.Index(np.arange(12) * 10, name="Time [min]")
HOURS = pd.date_range("2024-02-28 18:00", periods=12, freq="h")
DAYS = pd.date_range("2024-01-10", periods=12)
PLAIN = VALUES.set_axis(MINUTES)


def stamped(form, times=HOURS, name="when"):
    return VALUES.set_axis(times.strftime(form).rename(name)).to_csv()


def in_turn(labels, lag="0min"):
    parts = [
        pd.DataFrame({"time": HOURS + place * pd.Timedelta(lag), "probe": label, "value": VALUES.iloc[:, place]})
        for place, label in enumerate(labels)
    ]
    return pd.concat(parts)


def with_cell(text):
    return PLAIN.astype(str).assign(A1=[*PLAIN.A1[:5].astype(str), text, *PLAIN.A1[6:].astype(str)]).to_csv()


def but_for_that_cell(value):
    return VALUES.assign(A1=VALUES.A1.where(VALUES.index != 5, value))


# The text, the values that it means, and the options that the advice leads to.
KINDS = {
    "times along the header": (PLAIN.T.rename_axis("Time (min)").to_csv(), VALUES, []),
    "clocks along the header": (VALUES.set_axis(HOURS.strftime("%H:%M")).T.rename_axis("Well").to_csv(), VALUES, []),
    "years along the header": (VALUES.set_axis(range(1990, 2002)).T.rename_axis("Site").to_csv(), VALUES, []),
    "numbers along the header": (PLAIN.T.rename_axis("Well").to_csv(), VALUES, ["series_in"]),
    "rows with no labels": (PLAIN.T.to_csv(index=False), VALUES.set_axis(["2", "3"], axis=1), ["series_in"]),
    "a blank line among the rows": (
        "Cycle," + ",".join(map(str, range(12))) + "\n\n" + PLAIN.T.rename_axis("Time").to_csv().replace("B2", "\nB2"),
        VALUES,
        [],
    ),
    "two reads in rows": (
        "OD\n" + PLAIN.T.rename_axis("Time").to_csv() + "\nGFP\n" + (PLAIN * 9).T.rename_axis("Time").to_csv(),
        VALUES,
        ["table"],
    ),
    "two reads under one header": (PLAIN.to_csv() + "\n" + (PLAIN * 9).to_csv(), VALUES, ["table"]),
    "a wider second table": (PLAIN.to_csv() + "\nGFP\n" + PLAIN.assign(C3=1, C4=2, C5=3).to_csv(), VALUES, ["table"]),
    "tables side by side": (
        pd.concat([PLAIN.reset_index().assign(**{"": ""}), PLAIN.reset_index() * 9], axis=1).to_csv(index=False),
        VALUES,
        ["table"],
    ),
    "compact seconds": (stamped("%Y%m%d%H%M%S"), VALUES, []),
    "compact days": (stamped("%Y%m%d", DAYS + pd.Timedelta("15D")), VALUES, []),
    "compact months": (stamped("%Y%m", pd.date_range("2023-07", periods=12, freq="MS")), VALUES, []),
    "days of the year": (stamped("%Y%j", DAYS - pd.Timedelta("15D")), VALUES, []),
    "short compact days": (stamped("%y%m%d", DAYS + pd.Timedelta("15D"), "date"), VALUES, []),
    "a date and HHMM": (stamped("%Y-%m-%d,%H%M", name="date,time").replace('"', ""), VALUES, []),
    "a year, its day and hour": (stamped("%Y,%j,%H", name="year,doy,hour").replace('"', ""), VALUES, []),
    "year first in one month": (stamped("%y/%m/%d", DAYS), VALUES, ["yearfirst"]),
    "day first in one month": (stamped("%d/%m/%y", DAYS), VALUES, []),
    "two stamps and a counter": (
        VALUES.assign(end=HOURS.strftime("%Y%m%d%H59"), n=range(12)).set_axis(HOURS.strftime("%Y%m%d%H%M")).to_csv(),
        VALUES,
        [],
    ),
    "stacked with a lag": (in_turn(["A1", "B2"], "7min").to_csv(index=False), VALUES, ["by"]),
    "numbered probes in turn": (
        in_turn([1, 2], "30min").sort_values("time").to_csv(index=False),
        VALUES.set_axis(["1", "2"], axis=1),
        ["by"],
    ),
    "in turn without times": (
        in_turn(["A1", "B2"]).sort_index(kind="stable").iloc[:, 1:].to_csv(index=False),
        VALUES,
        ["by"],
    ),
    "weekdays are no labels": (VALUES.assign(note=["Sat", "Sun"] * 6).set_axis(MINUTES).to_csv(), VALUES, []),
    "a remark among the rows": (PLAIN.to_csv().replace("\n50,", "\nlid opened\n50,"), VALUES, []),
    "a word for a time": (PLAIN.to_csv().replace("\n50,", "\nblank,7,7\n50,"), VALUES, ["missing"]),
    "not detected": (with_cell("ND"), but_for_that_cell(0), ["below_limit"]),
    "above the range": (with_cell(">2.5"), but_for_that_cell(2.5), []),
    "two words for missing": (
        with_cell("OVER").replace(str(VALUES.B2[3]), "err, 7".join('""')),
        but_for_that_cell(np.nan).assign(B2=VALUES.B2.where(VALUES.index != 3)),
        ["missing"],
    ),
    "a sparse column": (PLAIN.assign(dose=[1, *[None] * 10, 2]).to_csv(), VALUES, ["columns"]),
    "decimal commas": (PLAIN.to_csv(sep=";", decimal=",", float_format="%.3f"), VALUES, ["decimal"]),
    "two values for a time": (
        pd.concat([PLAIN[:4], PLAIN[3:4] + 1, PLAIN[4:]]).to_csv(),
        VALUES.add(0.5 * (VALUES.index == 3), axis=0),
        ["resample"],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_files_of_these_kinds(kind, tmp_path, capsys):
    text, expected, advised = KINDS[kind]
    (path := tmp_path / "demand.csv").write_text(text)
    env, options = followed_in_python(path)
    assert_holds(env, expected)
    assert list(options) == advised
    assert tuple(followed_on_the_command_line(path, capsys)["mean"]) == env.reading.mean


def test_the_other_advice_for_rows_in_turn_and_a_limit_of_ones_own():
    with pytest.raises(le.InputError) as refusal:
        le.read_demand(FILES / "long_form_in_turn.csv")
    name, value, _ = options_in(str(refusal.value))[1]
    assert_holds(
        le.read_demand(FILES / "long_form_in_turn.csv", **{name: value}), table("long_form_in_turn.csv")[["od"]]
    )
    cells = table("below_detection.csv").ammonia
    env = le.read_demand(FILES / "below_detection.csv", "ammonia", below_limit=0.01)
    assert env.reading.mean[0] == pytest.approx(cells.str.lstrip("< ").astype(float).mean())


@given(st.dates(datetime.date(2001, 1, 1), datetime.date(2030, 1, 1)), st.integers(3, 400), st.permutations("ymd"))
def test_short_dates_are_read_rightly_or_refused(first, count, fields):
    if fields[1] == "y" or fields[:2] == ["y", "d"]:
        return
    days = pd.date_range(first, periods=count)
    frame = pd.DataFrame(
        {"date": days.strftime("/".join(f"%{field}" for field in fields)), "a": 2 + np.sin(range(count))}
    )
    try:
        env = le.read_demand(frame)
    except le.InputError as refusal:
        own = {"y": ("yearfirst", True), "d": ("dayfirst", True), "m": ("dayfirst", False)}[fields[0]]
        assert own in [option[:2] for option in options_in(str(refusal))]
        env = le.read_demand(frame, **dict([own]))
    assert (env.reading.start, env.reading.spacing, env.reading.samples) == (str(first), 86400, count)


@pytest.mark.parametrize("hours", [27, 60])
def test_elapsed_times_past_a_day(hours, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Time", "OD"])
    for step in range(2 * hours + 1):
        book.active.append([step / 48, 2 + np.sin(step)])
        book.active.cell(step + 2, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "book.xlsx")
    reading = le.read_demand(tmp_path / "book.xlsx").reading
    assert (reading.samples, reading.spacing, reading.changes) == (2 * hours + 1, 1800, ())


@pytest.mark.parametrize("place", ["Z1048576", "XFD1048576"])
@pytest.mark.full
def test_a_far_stray_cell_is_named_within_a_memory_cap(place, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        PLAIN.to_excel(book, sheet_name="Stray")
        PLAIN.to_excel(book, sheet_name="Clean")
        book.sheets["Stray"][place] = "x"
    assert le.read_demand(tmp_path / "book.xlsx", sheet="Clean").reading.samples == 12
    program = (
        "import resource, sys, psutil, learnenv_jax as le; le.read_demand; from learnenv_jax.cli import main; "
        "resource.setrlimit(resource.RLIMIT_AS, [psutil.Process().memory_info().vms + 2**29] * 2); "
        "sys.exit(main(['demand', 'book.xlsx']))"
    )
    with command(folder=tmp_path, prefix=("-c", program)) as process:
        assert f"reaches as far as {place}" in finish(process, 2)[1]


def test_a_panic_of_the_parser_is_a_refusal(tmp_path, monkeypatch):
    def panic(*_, **__):
        raise type("PanicException", (BaseException,), {})("capacity overflow")

    PLAIN.to_excel(tmp_path / "book.xlsx")
    monkeypatch.setattr(pd, "read_excel", panic)
    with pytest.raises(le.InputError, match=r"damaged.*capacity overflow"):
        le.read_demand(tmp_path / "book.xlsx")


def test_frames_with_a_missing_label_or_arrow_columns():
    rows = in_turn(["A1", "B2"]).reset_index(drop=True)
    env = le.read_demand(pd.concat([rows, rows[:1].assign(probe=None)]), by="probe")
    assert_holds(env, VALUES)
    assert "Dropped 1 row(s) without a label" in str(env.reading)

    pytest.importorskip("pyarrow")
    arrow = pd.read_csv(io.StringIO(stamped("%Y-%m-%d", DAYS)), engine="pyarrow", dtype_backend="pyarrow")
    for frame in (arrow, arrow.astype({"A1": pd.ArrowDtype(pytest.importorskip("pyarrow").string())})):
        assert_holds(le.read_demand(frame), VALUES)
        assert le.read_demand(frame.set_index("when")).reading.spacing == 86400


def test_a_stuck_sensor_and_an_outlier_are_named():
    values = 10 + pd.Series(np.random.default_rng(0).normal(size=2000)).ewm(alpha=0.1).mean()
    assert "describes the record well" in le.OrnsteinUhlenbeck.fitted_to(le.read_demand(values)).estimate.verdict
    with pytest.warns(UserWarning, match="stays at .* for 1,000 of 2,000 samples in a row, from row 1000"):
        stuck = le.read_demand(values.where(values.index < 1000, values[1000]))
    with pytest.warns(le.FitWarning, match="stuck at one value for 1,000"):
        le.OrnsteinUhlenbeck.fitted_to(stuck)

    spiked = values.where(values.index != 700, 31 * values[700])
    with pytest.warns(UserWarning, match="1 outlier.*row 700") as caught:
        le.read_demand(spiked)
    [(name, value, _)] = options_in(str(caught[0].message))
    assert le.read_demand(spiked, **{name: value}).interval == pytest.approx(le.read_demand(values).interval, rel=0.1)
