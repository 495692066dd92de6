"""Columns and rows that look like more than they are: further times, settings, constants and years that jump."""

import numpy as np
import pandas as pd
import pytest

import learnenv_jax as le

from .advice import followed_in_python, followed_on_the_command_line, options_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIMES = pd.date_range("2022-08-15", periods=120, freq="h")
NOISE = np.random.default_rng(0).normal(size=(2, len(TIMES)))
CYCLE = np.sin(2 * np.pi * TIMES.hour.to_numpy() / 24)
VALUES = pd.DataFrame({"flow": 50 + 20 * CYCLE + 0.1 * NOISE[0], "level": 8 + 0.5 * NOISE[1]}).round(2)
TIMED = VALUES.set_axis(TIMES.rename("time"))
BODY = TIMED.to_csv(header=False)


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (path := tmp_path / "demand.csv").write_text(text)
        return path

    return saved


def assert_holds(env, expected):
    assert env.names == tuple(expected.columns)
    np.testing.assert_allclose((env.series - env.reading.offset) / env.reading.factor, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "further",
    [
        {"day": TIMES.strftime("%Y-%m-%d"), "clock": TIMES.strftime("%H:%M")},
        {"local": TIMES.strftime("%I:%M %p")},
        {"hour": TIMES.hour},
        {"slot": TIMES.hour + 1},
        {"half": TIMES.strftime("%p"), "hour": TIMES.strftime("%I")},
    ],
    ids=" and ".join,
)
def test_further_times_are_no_labels_however_closely_the_demand_follows_them(further, saved, recwarn):
    assert_holds(le.read_demand(saved(TIMED.assign(**further).to_csv()), ["flow", "level"]), VALUES)
    assert not recwarn


def test_a_smooth_cycle_is_no_label(saved):
    phase = 2 * np.pi * np.arange(120) / 20
    cycles = pd.DataFrame({"a": 2 + np.sin(phase), "b": 2 + np.cos(phase)}).round(3)
    assert_holds(le.read_demand(saved(cycles.rename_axis("t").to_csv())), cycles)


def test_labels_that_only_alternate_give_a_warning_whose_advice_works(saved):
    path = saved(TIMED[["level"]].assign(probe=["P", "Q"] * 60).to_csv())
    with pytest.warns(UserWarning, match="'probe' take turns") as caught:
        assert_holds(le.read_demand(path), VALUES[["level"]])
    [(name, value, _)] = options_in(str(caught[0].message))
    apart = pd.DataFrame(VALUES.level.to_numpy().reshape(60, 2), columns=["P", "Q"])
    assert_holds(le.read_demand(path, **{name: value}), apart)


def test_replicates_in_turn_are_asked_about_however_alike(saved):
    apart = pd.DataFrame(1 + 0.05 * NOISE[0].reshape(60, 2) + [0, 0.12], columns=["P", "Q"])
    path = saved(pd.DataFrame({"probe": ["P", "Q"] * 60, "od": apart.to_numpy().ravel()}, TIMES).to_csv())
    assert_holds(followed_in_python(path)[0], apart)


def typical_year(years, step, form):
    """The text and the values, with each month from one of the years."""
    times = pd.date_range("2001-01-01", "2001-12-31 23:00", freq=step)
    values = pd.DataFrame({"sun": np.round(180 - 90 * np.cos(2 * np.pi * np.arange(len(times)) / len(times)), 1)})
    stamps = [form(time.replace(year=years[time.month - 1])) for time in times]
    return "".join(f"{stamp},{value}\n" for stamp, value in zip(stamps, values.sun, strict=True)), values


MIXED_YEARS = [1995, 1988, 2003, 1992, 1992, 1979, 2004, 1990, 1985, 1996, 2001, 1984]


@pytest.mark.parametrize(
    ("heading", "form", "step"),
    [
        ("time", str, "6h"),
        ("date,time", lambda time: f"{time:%m/%d/%Y},{time.hour + 6:02}:00", "6h"),
        ("year,month,day,hour", "{:%Y,%m,%d,%H}".format, "6h"),
        ("date", "{:%Y%m%d}".format, "D"),
        ("month", "{:%Y-%m}".format, "MS"),
    ],
)
def test_a_typical_year_keeps_the_order_of_its_rows(heading, form, step, saved):
    body, values = typical_year(MIXED_YEARS, step, form)
    with pytest.warns(UserWarning, match="The year jumps"):
        assert_holds(le.read_demand(saved(f"{heading},sun\n{body}")), values)


def test_the_advice_for_years_that_jump_forward_invents_no_values(saved, capsys):
    body, values = typical_year(range(1990, 2002), "D", str)
    path = saved(f"time,sun\n{body}")
    with pytest.raises(le.InputError, match="typical year") as refusal:
        le.read_demand(path)
    assert "max_gap" not in str(refusal.value)
    assert_holds(followed_in_python(path)[0], values)
    assert followed_on_the_command_line(path, capsys)["samples"] == 365


@pytest.mark.parametrize(
    ("days", "order"),
    [
        (pd.date_range("2021-01-01", "2022-12-31"), lambda days: -days.year),
        (pd.date_range("2021-07-01", "2022-06-30"), lambda days: days.month),
        (pd.date_range("2021-01-01", "2022-12-31", freq="7D"), lambda days: days.strftime("%m/%d")),
    ],
    ids=["whole years", "two halves", "sorted as text"],
)
def test_real_years_out_of_order_are_sorted(days, order):
    values = pd.DataFrame({"a": 2 + np.sin(np.arange(len(days)))}, days)
    assert_holds(le.read_demand(values.sort_index(key=order, kind="stable")), values)


HEADS = {
    "settings": "Time,flow,level\nRate:,10,10\nPooling:,Sum,Average\n\n",
    "words first": "when,flow,level\n\nPooling:,Sum,Average\n\nRate:,10,10\n\n\n",
    "no colons": "Time,flow,level\nRate,10,10\nPooling,Sum,Average\n\n",
    "an empty corner": "Run 7\n\n,flow,level\nUnits:,L/s,mm\nRate:,10,10\nPooling:,Sum,Average\n\n",
    "names as a setting": "Cage:,left,right\nChannel name:,flow,level\nRate:,10,10\nPooling:,Sum,Average\n\n",
    "only settings": "Signal:,flow,level\nRate:,10,10\nPooling:,Sum,Average\n\n",
    "dates among them": "Time,flow,level\nInstalled:,2022-08-01,2022-08-02\nGain =,1,2\n",
    "a logger's four rows": "TOA5,tank,logger\nTIMESTAMP,flow,level\nTS,litres,mm\n,Avg,Smp\n",
    "under any heading": "when,flow,level\nRate,10,10\nGain,2,4\n",
    "many": "Time,flow,level\n" + "".join(f"Gain {number}:,{number},7\n" for number in range(30)),
}


@pytest.mark.parametrize("head", HEADS.values(), ids=HEADS)
def test_settings_below_the_names_are_neither_names_nor_data(head, saved):
    assert_holds(le.read_demand(saved(head + BODY)), VALUES)


def test_settings_in_a_workbook_and_without_times(saved, tmp_path):
    head = pd.DataFrame([line.split(",") for line in HEADS["settings"].strip().splitlines()])
    pd.concat([head, pd.DataFrame(TIMED.reset_index().values)]).to_excel(tmp_path / "a.xlsx", header=False, index=False)
    assert_holds(le.read_demand(tmp_path / "a.xlsx"), VALUES)
    assert_holds(le.read_demand(saved(HEADS["no colons"] + BODY), time=[]), VALUES)
    assert_holds(
        le.read_demand(saved(HEADS["an empty corner"] + VALUES.set_axis([""] * 120).to_csv(header=False))), VALUES
    )


def test_clocks_among_the_settings_are_no_row_of_times(saved):
    three = TIMED.assign(depth=TIMED.level + 1)
    head = "Start:,09:00,09:01,09:02\nRate:,10,10,10\n\n"
    assert_holds(le.read_demand(saved(head + three.to_csv())), three)


@pytest.mark.parametrize(
    ("spellings", "options"),
    [(["7.0", "7"], {}), (["7", "7e0", " 7.00", "n/a"], {}), (["7", "7.0", "-200.0"], {"missing": -200})],
)
def test_a_constant_is_left_out_however_it_is_written(spellings, options, saved):
    path = saved(TIMED.assign(ph=np.resize(spellings, 120)).to_csv())
    assert_holds(le.read_demand(path, **options), VALUES)
    assert le.read_demand(path, ["flow", "ph"], **options).reading.mean[1] == 7


def test_a_constant_with_a_decimal_comma_and_one_that_changes_once(saved):
    table = TIMED.assign(ph=["7,0", "7"] * 60, dose=[7.0] * 119 + [7.5])
    assert_holds(le.read_demand(saved(table.to_csv(sep=";", decimal=","))), table.drop(columns="ph"))


@pytest.mark.parametrize("form", ["{small}\n{large}", "{large}\n{small}"], ids=["above", "below"])
def test_a_small_table_beside_the_series_is_passed_over_unless_asked_for(form, saved):
    large = TIMED.assign(a=TIMED.level + 1, b=TIMED.level + 2)
    path = saved(form.format(small="dose,signal\n1,0.2\n2,0.4\n3,0.9\n", large=large.to_csv()))
    assert_holds(le.read_demand(path), large)
    assert_holds(le.read_demand(path, "signal"), pd.DataFrame({"signal": [0.2, 0.4, 0.9]}))
    assert_holds(le.read_demand(saved(path.read_text().replace("time,", ","))), large)


@pytest.mark.parametrize(
    ("old", "new", "kept"),
    [("\nflow", "\n\nflow", slice(None)), ("Time,0,", "Time,n/a,", slice(1, None)), (",119\n", ",end\n", slice(-1))],
    ids=["an empty row", "no first time", "no last time"],
)
def test_a_flaw_in_a_row_of_times_does_not_turn_the_table(old, new, kept, saved):
    text = VALUES.T.rename_axis("Time").to_csv().replace(old, new)
    assert_holds(le.read_demand(saved(text)), VALUES[kept])


def test_a_space_after_each_comma(saved):
    assert_holds(le.read_demand(saved(VALUES.rename_axis("t").to_csv().replace(",", ", "))), VALUES)


@pytest.mark.parametrize("start", ["Time,inf,", "Time,start,", ",-inf,", "Well,before,"])
def test_a_word_for_the_first_time_gives_a_warning_whose_advice_works(start, saved):
    path = saved(VALUES.set_axis(10 * VALUES.index).T.to_csv().replace(",0,", start, 1))
    with pytest.warns(UserWarning, match="rising numbers along line 1") as caught:
        le.read_demand(path)
    name, value, _ = options_in(str(caught[0].message))[0]
    with pytest.warns(UserWarning, match="Passed over the numbers under"):
        assert_holds(le.read_demand(path, **{name: value}), VALUES[1:])


@pytest.mark.parametrize("heading", ["date", "serial"])
def test_serial_dates_beside_a_clock_show_a_missing_day(heading, saved):
    table = VALUES.assign(**{heading: (TIMES - pd.Timestamp("1899-12-30")).days, "clock": TIMES.strftime("%H:%M")})
    env = le.read_demand(saved(table.to_csv(index=False)))
    assert_holds(env, VALUES)
    assert (env.reading.start, env.reading.spacing) == ("2022-08-15", 3600)
    with pytest.raises(le.InputError, match=r"gap of 24 in a row from 2022-08-17.*max_gap=24"):
        le.read_demand(saved(table[TIMES.day != 17].to_csv(index=False)))


def test_other_numbers_of_that_size_are_no_dates(saved):
    counts = (45000 + 100 * VALUES).round()
    assert_holds(le.read_demand(saved(counts.assign(logger=45063).set_axis(TIMES.strftime("%H:%M")).to_csv())), counts)


def test_long_numbers_beside_an_empty_column(saved):
    counts = (1e9 * VALUES[["flow"]]).astype("int64")
    path = saved(counts.assign(level="").to_csv(index=False))
    assert_holds(le.read_demand(path), counts)
    with pytest.raises(le.InputError, match="no values in 'level'"):
        le.read_demand(path, "level")
    assert_holds(le.read_demand(saved(path.read_text().partition("\n")[2])), counts.set_axis(["1"], axis=1))
    with pytest.raises(le.InputError, match="no column of numbers besides its times"):
        le.read_demand(saved("time,flow\n" + "".join(f"{1684346400 + second},\n" for second in range(20))))


def side_by_side(times):
    return pd.concat([TIMED.flow.reset_index(), VALUES.level.set_axis(times.rename("time")).reset_index()], axis=1)


def test_tables_side_by_side_that_were_measured_in_turn_are_one(saved):
    with pytest.warns(UserWarning, match="span up to 5 min"):
        assert_holds(le.read_demand(saved(side_by_side(TIMES + pd.Timedelta("5min")).to_csv(index=False))), VALUES)


@pytest.mark.parametrize("times", [TIMES.shift(1), pd.date_range(TIMES[0], periods=120, freq="3h")])
def test_tables_side_by_side_that_are_out_of_step_are_not_paired(times, saved):
    with pytest.raises(le.InputError, match="holds 2 tables"):
        le.read_demand(saved(side_by_side(times).to_csv(index=False)), ["flow", "level"])
