"""The experiments, and the benchmarks' bookkeeping."""

import json
import re
import shutil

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

from .pages import PAGES

PUBLISHED = {
    claim: verdict
    for page in PAGES
    for claim, verdict in re.findall(r"^\| ([^|]+) \| .+ \| (yes|\*\*no\*\*) \|$", page.read_text(), re.MULTILINE)
}
PRINTS_ITS_WARNINGS = pytest.mark.filterwarnings("default::learnenv_jax.StatusWarning")
QUICK = ("steering", "nonlinearity", "variance")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "steering" else pytest.mark.full) for n in PAPER + BEYOND]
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
