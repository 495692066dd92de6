"""Every example in the manual runs, and shows what the text says."""

import re
import shlex
import warnings
from pathlib import Path

import jupytext
import numpy as np
import pytest

import learnenv_jax as le
from learnenv_jax.cli import main

from ..helpers import ENV, FIVE
from .pages import DOCS, PAGES, blocks, execute, pictures

QUICK = ("README", "index", "plots", "files", "figures", "accelerators")


def claims_of_the_tutorial(run, data, found, result, **_):
    assert (run.activity > 10).tolist() == [True, True, False, True, False]
    assert (data.performance / le.ceiling(data) > 1).all() and found.converged.all()
    np.testing.assert_allclose(*found.performance, rtol=0.05)
    assert result.metabolite.values.tolist() == ["glucose", "ammonium"]
    assert result.status.values.ravel().tolist() == ["drifting", "ok"]


def claims_of_the_first_result(data, **_):
    learning, sepi = (data.performance / data.performance.isel(gamma=9)).isel(gamma=-1).values.ravel()
    assert learning < 1.05 and sepi > 1.35 and (data.status == "ok").all()


def claims_of_the_comparison(found, **_):
    assert found.converged.all() and (found.performance < le.ceiling(found)).all()
    assert (found.performance.sel(circuit="mine") < found.performance.sel(circuit="SEPI")).all()


def claims_on_tuning(tuned, again, **_):
    assert tuned.data.cip.mean() == pytest.approx(1, rel=0.02) and tuned.loss < 0.93 * tuned.history.loss[0]
    assert again.history.sizes["iteration"] == 6


def claims_on_trust(check, **_):
    assert (check.status == "ok").all() and check.cip[0] - check.cip[1] > 4 * check.cip_se.sum()
    assert check.cip_limit < check.cip[1]


def claims_on_own_models(steady, **_):
    assert steady.performance.values.ravel().round(3).tolist() == pytest.approx([-0.019, -0.004])


CLAIMS = {
    "tutorial": claims_of_the_tutorial,
    "index": claims_of_the_first_result,
    "compare": claims_of_the_comparison,
    "fitting": claims_on_tuning,
    "trust": claims_on_trust,
    "extending": claims_on_own_models,
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[] if page.stem in QUICK else pytest.mark.full)
        for page in PAGES
        if blocks(page, "python")
    ],
)
@pytest.mark.short_runs
def test_python_examples(page):
    with warnings.catch_warnings():
        if page.stem == "README":
            warnings.simplefilter("error", le.StatusWarning)
        scope, figures = execute(page)
    assert scope["le"] is le and len(figures) >= len(pictures(page))
    CLAIMS.get(page.stem, dict)(**scope)


@pytest.mark.filterwarnings("error::learnenv_jax.StatusWarning")
def test_the_readmes_main_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = next(line for line in blocks(PAGES[0], "sh")[0].splitlines() if "learnenv sweep" in line)
    assert main(shlex.split(line, comments=True)[2:]) == 0
    data = le.load("run.nc").isel(gamma=-1, realization=0)
    np.testing.assert_allclose(data.performance, [-0.045612, -0.10653], rtol=0.005)
    assert (le.load("run.nc").status == "ok").all()
    assert data.steps < 1.3e7 and "theory_performance" in data and Path("run.png").exists()


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::learnenv_jax.StatusWarning")
@pytest.mark.parametrize("stem", ["index", "compare", "data", "hardware"])
def test_the_guides_commands(stem, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = DOCS / f"{stem}.md"
    if stem == "data":  # Its first lines make the file.
        exec(blocks(page, "python")[0].partition("env = ")[0], {})
    text = "".join(blocks(page, "sh")).replace("$SLURM_ARRAY_TASK_ID", "0").replace("part-*", "part-0")
    lines = re.findall(r"^learnenv ((?!check).*)", text, re.MULTILINE)
    for line in lines:
        shorter = ["--repeats", "50"] if "--demand" in line else []
        assert main([*shlex.split(line, comments=True), *shorter]) == 0, line
    assert lines and all(Path(name).exists() for name in re.findall(r"--(?:plot|out) \"?([\w.-]+)", text))


@pytest.mark.full
@pytest.mark.short_runs
def test_the_floor_sets_the_time_to_relearn_and_the_set_point_does_not_help_under_fluctuation():
    schedule = {"epochs": {"alpha": [45, -45]}, "steps": [2e7, 1e7], "record_every": 5e4, "record": "learned_angle"}
    data = le.sweep(FIVE, ENV, {"floor": [1e-12, 0.1]}, realizations=8, **schedule)
    angle, _ = le.plot.interval(data.sel(step=slice(2e7, None)), "series_learned_angle")
    np.testing.assert_allclose((angle < -30).idxmax("step") - 2e7, [5e6, 1.5e6], rtol=0.1)
    shifted = le.sweep(FIVE, ENV, {"set_point": [1, 1.015]}, start="settled")
    np.testing.assert_allclose(shifted.performance.values.ravel(), [-0.0444, -0.0472], rtol=0.005)


def test_the_tutorial_opens_as_a_notebook():
    cells = [cell.source for cell in jupytext.read(DOCS / "tutorial.md").cells if cell.cell_type == "code"]
    assert cells == [block.strip() for block in blocks(DOCS / "tutorial.md", "python")]


def test_the_reference_lists_every_public_name_and_the_readmes_links_resolve():
    reference = "".join(page.read_text() for page in (DOCS / "reference").iterdir())
    names = [*le.__all__, *le.theory.__all__, *le.plot.__all__]
    assert [name for name in names if not re.search(rf"(::: learnenv_jax|`le)(\.\w+)?\.{name}\b", reference)] == []
    links = re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text())
    assert links and [link for link in links if not (PAGES[0].parent / link).exists()] == []
