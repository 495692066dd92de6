"""The experiments, and the benchmarks' bookkeeping."""

import itertools
import json
import re
import shutil
import types

import numpy as np
import pytest
from click.testing import CliRunner

import learnenv_jax as le
from benchmarks import measuring, problem, scaling
from benchmarks.__main__ import FORMAT
from benchmarks.__main__ import main as benchmarks
from benchmarks.peers import in_c, in_jax
from experiments.__main__ import BEYOND, PAPER
from experiments.__main__ import main as experiments
from experiments.paper import variance
from learnenv_jax.backends.cpu import host

from ..helpers import DATA, command, finish
from .pages import PAGES


def verdicts_in(text):
    """Each claim of its tables, and whether it holds."""
    rows = re.findall(r"^\| ([^|]+) \| .+ \| (yes|\*\*no\*\*) \|$", text, re.MULTILINE)
    verdicts = {claim: verdict == "yes" for claim, verdict in rows}
    assert len(verdicts) == len(rows), "two claims have the same words"
    return verdicts


PUBLISHED = verdicts_in("\n".join(page.read_text() for page in PAGES))
# The only claims whose verdict in a quick run may differ from the manual's, by experiment, and why.
TOO_SHORT_FOR = {
    "strength": {
        "Learning starts near the predicted Γ (within a factor 1.5; 4, 5, 10 regulators)": (
            "The quick grid's step in Γ is half of the predicted threshold, too coarse to place the onset."
        ),
    },
    "molecules": dict.fromkeys(
        ["Learning works with 20 molecules per unit of activity", "It can be had for under 10,000 regulator molecules"],
        "A quick run ends while the regulators are still multiplying.",
    ),
    "hill": {
        "Learning survives Hill, s = 0.2, n = 2": "Cooperativity slows learning, which a quick run does not finish.",
    },
}
PRINTS_ITS_WARNINGS = pytest.mark.filterwarnings("default::learnenv_jax.StatusWarning")


def assert_the_manual_agrees(output, excused=()):
    verdicts = verdicts_in(output)
    assert verdicts
    assert [claim for claim in verdicts if claim not in PUBLISHED] == [], "claims that the manual lacks"
    assert [claim for claim in excused if claim not in verdicts] == [], "excuses for claims that are not made"
    differing = [claim for claim, holds in verdicts.items() if holds != PUBLISHED[claim]]
    assert [claim for claim in differing if claim not in excused] == [], "verdicts that differ from the manual's"


def test_each_excuse_names_an_experiment_and_a_claim_of_the_manual():
    for name, excuses in TOO_SHORT_FOR.items():
        assert name in PAPER + BEYOND and set(excuses) <= set(PUBLISHED), name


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
    assert_the_manual_agrees(first.stdout, TOO_SHORT_FOR.get(name, ()))
    assert sorted(file.suffix for file in tmp_path.iterdir()) == [".nc", ".pdf", ".png"]


@pytest.mark.full
@pytest.mark.parametrize("name", ["strength", "anisotropy", "ingredients"])
@PRINTS_ITS_WARNINGS
def test_settling_halves_the_steps_and_changes_no_verdict(name, tmp_path):
    for flags in ([], ["--as-published"]):
        output = CliRunner().invoke(experiments, [name, "--out", str(tmp_path), *flags], catch_exceptions=False).stdout
        assert_the_manual_agrees(output)
    settled, published = (le.load(tmp_path / f"{name}{ending}.nc") for ending in ("", "-as-published"))
    assert settled.steps < published.steps / 2


@pytest.mark.full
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


HELD_TO_AVX2 = """
import llvmlite.binding as llvm
from benchmarks import vector_width
from learnenv_jax.backends.cpu import host

llvm.get_host_cpu_name = lambda: "znver4"
llvm.get_host_cpu_features = lambda: llvm.FeatureMap(avx2=True, avx512f=True, avx512vl=True)
for _ in range(2):
    code = "define <16 x float> @twice(<16 x float> %x) {\\n %y = fadd <16 x float> %x, %x\\n ret <16 x float> %y\\n}"
    host._features.cache_clear()
    is_wide = "zmm" in host.target_machine().emit_assembly(llvm.parse_assembly(code))
    print(vector_width.name(), host.registers().width, is_wide, "-mno-avx512f" in vector_width.flags_for_c())
    vector_width.hold_to_avx2()
"""


@pytest.mark.full
@pytest.mark.skipif(host.architecture() != "x86_64", reason="AVX is x86's")
def test_a_processor_with_avx512_can_be_held_to_avx2():
    with command(HELD_TO_AVX2, folder=DATA.parents[1], prefix=("-c",)) as run:
        assert finish(run)[0].splitlines() == ["AVX-512 16 True False", "AVX2 8 False True"]


def test_rounds_end_when_another_would_not_fit(monkeypatch):
    monkeypatch.setattr(measuring, "time", types.SimpleNamespace(perf_counter=itertools.count(step=10).__next__))
    assert list(measuring.rounds_within(35, 9, "")) == [0, 1, 2]
    assert list(measuring.rounds_within(1, 9, "")) == [0] and list(measuring.rounds_within(99, 2, "")) == [0, 1]


def test_reports_from_two_machines_merge(tmp_path):
    words = ["--out", str(tmp_path / "both")]
    for kind, rates in (("cpu", [30, 200, 500]), ("gpu", [10, 100, 5000])):  # Made-up figures.
        common = {"device": kind, "platform": kind, "engine": "kernel", "regulators": 5, "dtype": "float32"}
        rows = [common | {"trajectories": n, "million steps/s": r} for n, r in zip(scaling.SIZES, rates, strict=False)]
        (tmp_path / f"{kind}.json").write_text(json.dumps({"format": FORMAT, "tables": {"Scaling": rows}}))
        words += ["--merge", str(tmp_path / f"{kind}.json")]
    assert "| cpu [cpu] | 100 | 0.333 | 0.5 | 10 |" in CliRunner().invoke(benchmarks, words).output
    assert (tmp_path / "both.png").exists()
