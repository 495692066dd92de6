"""A file for each shape that a release has read. None may be removed or changed, since none may be lost again."""

from typing import Any, NamedTuple

import numpy as np
import pytest

import learnenv_jax as le

from ..helpers import DATA

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FILES = DATA / "demand"
HOUR, DAY = 3600, 86400
FLOW = np.array([4.5, 5.25, 6.5, 5.75, 4.25, 3.5, 4.75, 5.5, 6.25, 7.5, 6.75, 5.0])
LEVEL = np.array([1210.5, 1190, 1250.5, 1275, 1230.5, 1185, 1170.5, 1205, 1260.5, 1240, 1215.5, 1195])
BOTH = {"flow": FLOW, "level": LEVEL}


class Shape(NamedTuple):
    spacing: float = HOUR
    start: str = "2023-05-17 18:00:00"
    series: dict[str, Any] = BOTH
    options: dict[str, Any] = {}  # noqa: RUF012

    def given(self, **options):
        return self._replace(options=options)

    def holding(self, series):
        return self._replace(series=series)


def bridged(values, first, last):
    """With a straight line between two of the samples."""
    return np.concatenate(
        [values[:first], np.linspace(values[first], values[last], last - first + 1), values[last + 1 :]]
    )


HOURLY = Shape()
DAILY = Shape(DAY, "2023-05-17")
MONTHLY = Shape(335 * DAY / 11, "2022-07-01")
NUMBERED = Shape(10, "0")
UNTIMED = Shape(1, "0")
CLOCKED = Shape(HOUR, "64800 s")
ONE_MISSING = HOURLY.holding({"flow": bridged(FLOW, 7, 9), "level": LEVEL})

# Every file that is not listed is HOURLY.
SHAPES = {
    "a_time_for_each_series.csv": NUMBERED.given(columns=["flow", "level"]),
    "blank_cell.csv": ONE_MISSING,
    "calibration_above.csv": HOURLY.given(columns=["flow", "level"]),
    "clock_past_midnight.csv": CLOCKED,
    "compact_days.csv": DAILY,
    "compact_days_of_year.csv": DAILY,
    "compact_months.csv": MONTHLY,
    "compact_short_days.csv": DAILY,
    "date_clock_and_stamp.csv": Shape(6 * HOUR, "2023-05-17"),
    "days.csv": DAILY,
    "doubtful_days.csv": Shape(DAY, "2023-05-01").given(dayfirst=True),
    "doubtful_decimals.csv": HOURLY.holding({"flow": FLOW, "level": FLOW}).given(decimal=","),
    "elapsed_past_a_day.csv": CLOCKED,
    "elapsed_past_a_day.xlsx": CLOCKED,
    "jitter.csv": NUMBERED,
    "labelled_samples.csv": UNTIMED,
    "ledger_negatives.csv": HOURLY.holding({"flow": -FLOW, "level": -LEVEL}),
    "long_form.csv": HOURLY.given(by="sensor"),
    "long_form_in_turn.csv": HOURLY.given(by="sensor"),
    "long_form_replicates.csv": HOURLY.given(by="sensor", resample="1h"),
    "long_form_stacked.csv": HOURLY.given(by="sensor"),
    "long_form_headed_twice.csv": NUMBERED.given(by="sensor"),
    "long_form_two_labels.csv": HOURLY.holding(
        {"East 1": FLOW, "East 5": LEVEL, "West 1": LEVEL, "West 5": FLOW}
    ).given(by=["lake", "depth"]),
    "long_form_with_constant.csv": HOURLY.holding({"flow value": FLOW}).given(by="sensor", columns="flow value"),
    "long_gap.csv": HOURLY.holding({"flow": bridged(FLOW, 3, 8), "level": bridged(LEVEL, 3, 8)}).given(max_gap=4),
    "marker.csv": ONE_MISSING.given(missing=-200),
    "minutes.csv": NUMBERED,
    "missing_row.csv": HOURLY.holding({"flow": bridged(FLOW, 7, 9), "level": bridged(LEVEL, 7, 9)}),
    "months.csv": MONTHLY,
    "named_months.csv": MONTHLY,
    "named_time.csv": NUMBERED.given(time="age"),
    "no_header.csv": NUMBERED.holding({"2": FLOW, "3": LEVEL}),
    "no_times.csv": UNTIMED,
    "not_detected.csv": HOURLY.given(below_limit=3.5),
    "numbered_headings.csv": NUMBERED.holding({"420": FLOW, "600": LEVEL}),
    "one_column.csv": UNTIMED.holding({"flow": FLOW}),
    "plate.csv": NUMBERED.holding({"A1": FLOW, "A2": LEVEL}),
    "quarters.csv": Shape(1004 * DAY / 11, "2020-01-01"),
    "serial_dates.csv": Shape(1, "45063"),
    "repeated_whole.csv": NUMBERED,
    "series_in_rows.csv": NUMBERED,
    "series_in_rows_by_year.csv": Shape(1, "1990"),
    "series_in_rows_doubtful.csv": NUMBERED.given(series_in="rows"),
    "series_in_rows_with_colons.csv": Shape(HOUR, "0 s"),
    "settings_above.csv": HOURLY.holding({"flow": FLOW}),
    "shifts.csv": Shape(6 * HOUR, "2023-05-17"),
    "short_years.csv": DAILY,
    "side_by_side.csv": NUMBERED.given(table=2),
    "side_by_side_in_turn.csv": NUMBERED.given(columns=["flow", "level"]),
    "side_by_side_one_shorter.csv": NUMBERED.holding({"flow": FLOW[:8], "level": LEVEL[:8]}).given(columns=list(BOTH)),
    "side_by_side_with_a_third.csv": NUMBERED.given(columns=["flow", "level"]),
    "summer_time.csv": Shape(HOUR, "2023-03-25 20:00:00"),
    "time_last.csv": NUMBERED,
    "two_sheets.xlsx": HOURLY.given(sheet="Full"),
    "two_tables.csv": NUMBERED.given(table="OD"),
    "two_tables_in_rows.csv": NUMBERED.given(table="OD"),
    "uneven.csv": NUMBERED.holding({"flow": [*FLOW[:10], 5.875], "level": [*LEVEL[:10], 1205.25]}).given(resample=10),
    "unix_seconds.csv": Shape(HOUR, "1684346400"),
    "weekdays.csv": DAILY,
    "winter_time.csv": Shape(HOUR, "2023-10-28 20:00:00"),
    "word_for_missing.csv": ONE_MISSING.given(missing="OVER"),
    "year_and_month.csv": MONTHLY,
    "year_first.csv": DAILY.given(yearfirst=True),
    "years.csv": Shape(1, "1990"),
}


@pytest.mark.parametrize("name", sorted({*SHAPES, *(path.name for path in FILES.glob("[a-z]*.*"))}))
def test_a_shape_that_a_release_has_read_is_still_read(name):
    shape = SHAPES.get(name, HOURLY)
    env = le.read_demand(FILES / name, **shape.options)
    assert env.names == tuple(shape.series)
    measured = (env.series - env.reading.offset) / env.reading.factor
    np.testing.assert_allclose(measured.T, list(shape.series.values()), rtol=1e-9)
    assert (env.reading.start, env.reading.spacing) == (shape.start, pytest.approx(shape.spacing))
