"""The experiments, the benchmarks' bookkeeping, and the examples in the manual."""

import json
import re
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import learnenv_jax as le
from benchmarks import problem, scaling
from benchmarks.__main__ import FORMAT
from benchmarks.__main__ import main as benchmarks
from benchmarks.peers import in_c, in_jax
from experiments.__main__ import BEYOND, PAPER
from experiments.__main__ import main as experiments
from experiments.paper import variance
from learnenv_jax.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLISHED = {
    claim: verdict
    for page in PAGES
    for claim, verdict in re.findall(r"^\| ([^|]+) \| .+ \| (yes|\*\*no\*\*) \|$", page.read_text(), re.MULTILINE)
}
PRINTS_ITS_WARNINGS = pytest.mark.filterwarnings("default::learnenv_jax.StatusWarning")
QUICK = ("steering", "nonlinearity", "variance")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.full) for n in PAPER + BEYOND]
)
@PRINTS_ITS_WARNINGS
def test_experiment_runs_and_redraws(name, tmp_path):
    words = [name, "--quick", "--out", str(tmp_path), "--dpi", "40"]
    first = CliRunner().invoke(experiments, words, catch_exceptions=False)
    (tmp_path / f"{name}-quick.png").unlink()
    again = CliRunner().invoke(experiments, [*words, "--redraw"], catch_exceptions=False)
    assert first.stdout == again.stdout
    verdicts = dict(re.findall(r"^\| ([^|]+) \| .+ \| (yes|\*\*no\*\*) \|$", first.stdout, re.MULTILINE))
    # Quick runs are not stationary, so some claims may come out otherwise, but never most of an experiment's.
    agreeing = [claim for claim, verdict in verdicts.items() if PUBLISHED.get(claim) == verdict]
    assert verdicts and len(agreeing) >= len(verdicts) / 2
    assert name not in QUICK or len(agreeing) == len(verdicts)
    assert sorted(file.suffix for file in tmp_path.iterdir()) == [".nc", ".pdf", ".png"]


@pytest.mark.full
@pytest.mark.parametrize("name", ["strength", "anisotropy", "ingredients"])
@PRINTS_ITS_WARNINGS
def test_settling_halves_the_steps_and_changes_no_verdict(name, tmp_path):
    verdicts = []
    for flags in ([], ["--as-published"]):
        output = CliRunner().invoke(experiments, [name, "--out", str(tmp_path), *flags], catch_exceptions=False).stdout
        verdicts.append(re.findall(r"\| (yes|\*\*no\*\*) \|", output))
    settled, published = (le.load(tmp_path / f"{name}{ending}.nc") for ending in ("", "-as-published"))
    assert verdicts[0] and verdicts[0] == verdicts[1]
    assert settled.steps < published.steps / 2


@pytest.mark.short_runs
def test_a_claim_fails_when_the_data_say_so():
    data = variance.simulate(True)
    assert variance.claims(data)[0].holds
    assert not variance.claims(data.assign_coords(circuit=["SEPI", "learning"]))[0].holds


@pytest.mark.short_runs
def test_peers_compute_the_same_model():
    wanted = problem.ours(32, 3000)
    found = [in_jax.run(in_jax.scan_sums, 32, 3000, problem.shared_noise(3000))]
    if shutil.which("cc"):
        found += [in_c.run(32, 3000), in_c.run(32, 3000, corrected=True)]
    for answer in found:
        for one, other in zip(answer, wanted, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-3)


def test_reports_from_two_machines_merge(tmp_path):
    words = ["--out", str(tmp_path / "both")]
    for kind, rates in (("cpu", [30, 200, 500]), ("gpu", [10, 100, 5000])):  # Made-up figures.
        common = {"device": kind, "platform": kind, "engine": "kernel", "regulators": 5, "dtype": "float32"}
        rows = [common | {"trajectories": n, "million steps/s": r} for n, r in zip(scaling.SIZES, rates, strict=False)]
        (tmp_path / f"{kind}.json").write_text(json.dumps({"format": FORMAT, "tables": {"Scaling": rows}}))
        words += ["--merge", str(tmp_path / f"{kind}.json")]
    assert "| cpu [cpu] | 100 | 0.333 | 0.5 | 10 |" in CliRunner().invoke(benchmarks, words).output
    assert (tmp_path / "both.png").exists()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page.stem != "tutorial"], ids=lambda page: page.name
)
@pytest.mark.short_runs
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": __name__}
    with warnings.catch_warnings():
        if page.name == "README.md":
            warnings.simplefilter("error", le.StatusWarning)
        exec("\n".join(blocks(page, "python")), scope)
    assert scope["le"] is le


@pytest.mark.filterwarnings("error::learnenv_jax.StatusWarning")
def test_the_readmes_main_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = next(line for line in blocks(PAGES[0], "sh")[0].splitlines() if "learnenv sweep" in line)
    assert main(shlex.split(line, comments=True)[2:]) == 0
    data = le.load("run.nc").isel(gamma=-1, realization=0)
    np.testing.assert_allclose(data.performance, [-0.045612, -0.10653], rtol=0.005)
    assert (le.load("run.nc").status == "ok").all()
    assert data.steps < 1.3e7 and "theory_performance" in data and Path("run.png").exists()


def test_the_reference_lists_every_public_name_and_links_resolve():
    reference = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in [*le.__all__, *le.theory.__all__] if not re.search(rf"[`.]{name}\b", reference)] == []
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []
