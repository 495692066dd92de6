"""Models from text through the solvers, against closed forms."""

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx

import learnenv_jax as le
from benchmarks import dsmts
from learnenv_jax.cli import main

from .models import decay

TIMES = np.arange(6.0)


def test_doses_at_given_times_and_a_rate_that_switches():
    text = """
        X -> ; k * X
        -> Y; piecewise(2, time > 0.3 && time < 2.6, 0)
        at time > 1.25: X = X + 10
        at time >= 3: X = 1
        X = 4; Y = 0; k = 0.5;  total := X + Y
    """
    course = le.time_course(le.Reactions(text), times=TIMES).squeeze()
    x = 4 * np.exp(-TIMES / 2) + 10 * np.exp(-(TIMES - 1.25) / 2) * (TIMES > 1.25)
    x = np.where(TIMES >= 3, np.exp(-(TIMES - 3) / 2), x)
    y = 2 * np.clip(TIMES - 0.3, 0, 2.3)
    assert course["X"].values == approx(x, rel=1e-3)
    assert course["total"].values == approx(x + y, rel=1e-3)


def test_a_threshold_that_is_crossed_again_and_again():
    text = "-> X; 1;  X = 0; cycles = 0;  at X > 0.7: X = 0, cycles = cycles + 1"
    course = le.time_course(le.Reactions(text), times=TIMES).squeeze()
    assert course["cycles"].values.tolist() == (TIMES // 0.7).tolist()
    assert course["X"].values == approx(TIMES % 0.7, abs=1e-3)


def test_jumps_start_anew_from_an_event():
    text = "X -> ; X / 2;  X = 10;  at time > 2.5: X = 40"
    counts = le.time_course(le.Reactions(text), times=TIMES, realizations=4000, solver="jumps")["X"].values
    first, share = np.where(TIMES > 2.5, 40, 10), np.exp(-np.where(TIMES > 2.5, TIMES - 2.5, TIMES) / 2)
    verdict = dsmts.judge(counts[..., None], (first * share)[:, None], np.sqrt(first * share * (1 - share))[:, None])
    assert verdict.largest_z < 4 and verdict.largest_y < 5


@pytest.mark.full
def test_jumps_follow_a_rate_that_grows_with_time():
    course = le.time_course(le.Reactions("-> X; 4 * time;  X = 0"), times=TIMES, realizations=2000, solver="jumps")
    mean = 2 * TIMES[:, None] ** 2
    verdict = dsmts.judge(course["X"].values[..., None], mean, np.sqrt(mean))
    assert verdict.largest_z < 4 and verdict.largest_y < 5


@pytest.mark.parametrize(("rate", "score"), [(0.5, "1 of 1 pass"), (0.55, "0 of 1 pass")])
def test_the_suites_command_tells_right_from_wrong(rate, score, tmp_path):
    (tmp_path / "decay.xml").write_text(
        decay("k * X", [("k", rate)], 'initialAmount="30" hasOnlySubstanceUnits="true"')
    )
    share = np.exp(-TIMES / 2)
    for table, values in {"mean": 30 * share, "sd": np.sqrt(30 * share * (1 - share))}.items():
        rows = np.column_stack([TIMES, values])
        np.savetxt(tmp_path / f"decay-{table}.csv", rows, delimiter=",", header="Time,X", comments="")
    assert score in CliRunner().invoke(dsmts.main, [str(tmp_path), "--runs", "2000"]).output


@pytest.mark.full
def test_a_course_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.xml").write_text(decay("gamma * X", [("gamma", 2)]))
    assert main(["course", "--circuit", "decay.xml", "--times", "0:5:6", "--set", "circuit.gamma=1,3"]) == 0
    expected = 2 * np.exp(-np.outer([1, 3], TIMES) / 3)
    assert le.load("course.nc")["X"].squeeze().values == approx(expected, rel=1e-3)
    assert le.models(le.load("course.nc"))[0].gamma == 1
