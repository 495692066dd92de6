"""What each page says of its examples. A number is read from the page's text, so a wrong page fails too."""

import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr
from pytest import approx

import learnenv_jax as le
from learnenv_jax.cli import main

from ..helpers import DT, ENV, FIVE, KEY, LINE
from .pages import blocks


def check_readme(page):
    example = page.after("le.sweep")
    ratios, slope = example.printed
    assert float(slope) == approx(page.stated("# about {};"), rel=0.03)
    assert (ratios > page.stated("# {} is the best possible") - 0.01).all()
    # A follower's mean square error is Γ/(M + speed). Counting molecules adds their Poisson variance.
    speeds = example.data.speed.values
    np.testing.assert_allclose(example.data.cip.squeeze(), speeds**2 * 0.05 / (10 + speeds), rtol=0.02)
    assert example.counted.performance.item() == approx(-np.sqrt(0.05 / 14 + 0.1), rel=0.03)


def check_accelerators(page):
    example = page.after("make_mesh")
    (sharding,) = example.printed
    assert sharding.is_equivalent_to(example.taus.sharding, ndim=1)
    # On one device any sharding is the same, so the values have to show that each lane ran its own τ.
    cips = np.asarray(jax.jit(jax.vmap(example.cip))(example.taus))
    unsharded = jax.jit(jax.vmap(example.cip))(np.asarray(example.taus))
    np.testing.assert_allclose(cips, unsharded, rtol=1e-4)
    assert (np.diff(cips) < 0).all()


def check_analysis(page):
    bode = page.after("le.frequency_response(").bode.isel(frequency=-1, realization=0)
    learning, sepi = bode.gain_along.sel(direction="soft") / bode.gain_along.sel(direction="stiff")
    assert learning > 3 and sepi == approx(1, abs=0.02)
    mean_time, censored = page.after("has_relearned").printed
    assert mean_time == approx(page.stated("# about {}, and none"), rel=0.05) and censored == 0
    (cip,) = page.after("guess =").printed
    assert cip == approx(0.05 / 100 * (1 / 8.85 + 1 / 875.1), rel=1e-4)
    (growth,) = page.after("class Chemostat").printed
    assert growth.argmax() == 1


def check_solvers(page):
    solver, cips = page.after("class Antithetic").printed
    assert solver == "stiff" and (cips == page.stated("a CIP of {} at both")).all()
    course = page.after("le.time_course").course
    assert course["z2"].dims[:2] == ("realization", "time")
    cycle = 1 + 0.3 * np.sin(np.pi * course.time)
    np.testing.assert_allclose(course.demand.mean("realization").squeeze(), cycle, atol=0.01)


def check_command_line(page):
    Path("mine.py").write_text(blocks(page.path, "python")[0])
    (command,) = [block for block in blocks(page.path, "sh") if "mine.py:Follower" in block]
    assert main([*shlex.split(command)[1:], "--steps", "2e5"]) == 0
    data = le.load("mine.nc")
    assert data.speed.values.tolist() == page.stated("--set speed={},{},{}")
    follower, sepi = data.performance.transpose("circuit", "speed", ...).squeeze().values
    assert (np.diff(follower) > 0).all() and (np.diff(sepi) == 0).all()
    assert data.shortage.sizes["shortage_axis0"] == 2
    np.testing.assert_allclose(data.shortage, 0.5, atol=0.1)


def check_compare(page):
    found = page.after("le.match").found
    assert found.converged.all() and (found.performance < le.ceiling(found)).all()
    assert (abs(found.cip / found.target_cip - 1) < page.stated("within `tolerance` ({}%)") / 100).all()
    assert (found.performance.sel(circuit="mine") < found.performance.sel(circuit="SEPI")).all()
    for circuit, moved in {"mine": "gain", "learning": "kappa", "SEPI": "tau"}.items():
        one = found.sel(circuit=circuit)
        assert [name for name in ("gain", "kappa", "tau") if one[name].notnull().any()] == [moved]


def check_data(page):
    read = page.after("le.read_demand")
    reading, angle, cross_response = read.printed
    assert angle == approx(45, abs=5) and cross_response > 0  # The two series rise and fall together.
    columns = pd.read_csv("load.csv")[["A", "B"]]
    np.testing.assert_allclose(read.env.series, columns / columns.mean(), rtol=1e-5)
    assert read.data.steps == approx(page.stated("Enough for {} steps"), rel=0.01)
    assert read.data.burn_in / read.data.steps == approx(4 / 5, rel=0.01)

    # A sample lasts a whole number of steps, so the correlation time is met only roughly.
    correlation_time = float(re.search(r"correlation time .* becomes (\d+\.\d+)", str(reading))[1])
    assert 1 / correlation_time == approx(page.stated("becomes the paper's, 1/{}"), rel=0.1)

    found = page.after("fitted.estimate").found
    covariance = found.gamma * np.linalg.inv(found.stiffness)
    np.testing.assert_allclose(covariance, np.cov(read.env.series, rowvar=False), rtol=0.1)

    array = page.after("le.Recorded")
    assert array.data.metabolite.values.tolist() == ["glucose"] and array.data.burn_in == 0
    assert array.data.steps * array.data.dt == approx((len(array.series) - 1) * 0.1)


def check_extending(page):
    # The gain grows until the mean size of the error is at the threshold, so a lower one does better.
    low, high = page.after("class TunedGain").data.performance.values.ravel()
    assert low > high
    told = page.after("class Told")
    # At Γ = 0.01 it keeps its speed. It is linear, so its CIP grows in proportion to Γ.
    untold = le.sweep(told.Told(), ENV.replace(gamma=0.01), {"speed": [2, 5]}, steps=1e5)
    np.testing.assert_allclose(told.data.cip.values.ravel(), untold.cip.values.ravel() * [2, 5], rtol=1e-3)

    (lag,) = page.after("class Delayed").printed
    np.testing.assert_allclose(lag, page.stated("# {} radians"))
    (variance,) = page.after("class BirthDeath").printed
    assert variance == approx(page.stated("# about {}, as for Poisson"), rel=0.1)
    assert page.after("class Seasonal").data.sizes["metabolite"] == 1
    assert page.after("le.spread_layout").data.sizes["metabolite"] == 3

    (steady,) = page.after("steady =").printed
    assert steady.ravel().tolist() == approx(page.stated("# {} and {}"))
    shifted = le.sweep(FIVE, ENV, {"set_point": [1, 1.015]}, start="settled")
    stated = page.stated("takes performance from {} to {}")
    np.testing.assert_allclose(shifted.performance.values.ravel(), stated, rtol=0.005)


def check_figures(page):
    (response,) = page.after("trained =").printed
    own, other = response.squeeze().transpose("metabolite", "alpha").values
    assert (own > 0).all()
    # The table's figures are the experiment's, which averages over many trained circuits. This example has one.
    stated = page.stated("ΔP₂/ΔP₁ is {} after α = 45°, {} after -45°")
    np.testing.assert_allclose(other / own, stated, rtol=0.25)


def check_files(page):
    saved = page.after("le.save").data
    assert le.load("run.nc").identical(saved) and xr.load_dataset("run.nc").cip == saved.cip
    assert saved.format_version == page.stated("checkpoints are of format {}")
    assert Path("run.checkpoint").exists()
    table = pd.read_csv("run.csv")
    assert len(table) == 1 and {"seed", "activity_0"} <= set(table)

    rebuilt = page.after("le.models")
    assert isinstance(rebuilt.circuit, le.SEPI) and rebuilt.circuit.tau == 3 and rebuilt.env.gamma == approx(0.05)
    assert (rebuilt.printed[0] > rebuilt.data.performance).all()

    (sizes,) = page.after("le.join").printed
    assert list(sizes) == ["tau", "realization"]
    assert list(sizes.values()) == page.stated("# tau: {}, realization: {}")


def check_fitting(page):
    tuned = page.after("tuned =").tuned
    assert tuned.data.cip.mean() == approx(page.stated("The error at a CIP of {},"), rel=0.02)
    assert tuned.loss < 0.93 * tuned.history.loss[0]
    assert tuned.data.sizes["realization"] > 2
    assert page.after("safe =").safe.data.shortage.mean() == approx(0.1, rel=0.25)
    assert page.after("again =").again.history.sizes["iteration"] == 6


def check_gradients(page):
    assert list(page.after("table =").table.shape) == page.stated("0.02])) # {} x {}")

    example = page.after("slopes =")
    circuit, slopes = example.circuit, np.asarray(example.slopes)
    assert list(slopes.shape) == page.stated("(le.ring(5)) # {} x {}")
    # With the noise held fixed, a derivative is the limit of a difference.
    direction = slopes / np.linalg.norm(slopes)
    up, down = (example.ensemble(circuit.replace(sigma=le.ring(5) + h * direction)).mean() for h in (1e-3, -1e-3))
    assert np.linalg.norm(slopes) == approx(float(up - down) / 2e-3, rel=0.02)

    cip_slope, error, performance_slope = page.after("derivatives=").printed
    assert (cip_slope < 0).all() and (error > 0).all() and (performance_slope < 0).all()

    (masked,) = page.after("mean_of_the_finite").printed
    up, down = (example.ensemble(circuit.replace(kappa=0.015 + h)).mean() for h in (1e-4, -1e-4))
    assert float(masked) == approx(float(up - down) / 2e-4, rel=0.02)


def check_hardware(page):
    example = page.after("le.sweep")
    device, kernel, reason = example.printed
    assert example.data.performance.size == page.stated("Performance at {} points")
    assert jax.default_backend() != "cpu" or "cpu" in device.lower()
    assert kernel and reason


def check_index(page):
    data = page.after("le.sweep").data
    assert data.sizes["gamma"] == page.stated("at {} strengths") and (data.status == "ok").all()
    learning, sepi = (data.performance / data.performance.isel(gamma=9)).isel(gamma=-1).values.ravel()
    assert learning < 1.05 and sepi > 1.35
    learning, sepi = data.cip.isel(gamma=-1).values.ravel()
    assert learning > 10 * sepi and Path("first.png").exists()


def check_model(page):
    (kinase,) = page.after("le.TwoComponent").printed
    assert (np.diff(kinase.values.ravel()) > 0).all()

    crossed = page.after("crossed =").crossed
    circuits = {"crossed": crossed, "self": le.LearningCircuit(le.axis_pairs(1), kappa=0.03)}
    last_to_die = page.stated("that happens up to Γ = {} from the usual start")
    data = le.sweep(circuits, LINE, {"gamma": [last_to_die, last_to_die + 0.01, 0.15]}, steps=2e7, burn_in=1e7)
    dead = data.activity.sel(circuit="crossed").max("regulator") < 1e-3
    assert dead.values.ravel().tolist() == [True, False, False]
    np.testing.assert_allclose(*data.performance.sel(gamma=0.15), rtol=0.02)

    (performance,) = page.after("noisy =").printed
    assert performance.sel(copies=30) < performance.sel(copies=1000)

    # With a lag of one step, the circuit senses the demand of the step before.
    smoothed = page.after("class Smoothed").Smoothed(le.ring(5))
    prompt, late = le.sweep(smoothed, ENV, {"lag": [DT, 0.1]}, steps=1e6).performance.values.ravel()
    assert prompt == approx(float(le.simulate(FIVE, ENV, KEY, 1e6).performance), rel=0.05) and late < prompt


def check_plots(page):
    example = page.after("le.plot.heatmap")
    heatmap = page.figures[0].axes[0]
    # Values with one ratio between neighbours get a log axis.
    assert (heatmap.get_xscale(), heatmap.get_yscale()) == ("log", "linear")
    # The simulated values are points, and the theory is a line.
    lines = [line.get_ydata() for line in example.ax.lines if line.get_linestyle() != "None"]
    points = [line.get_ydata() for line in example.ax.lines if line.get_linestyle() == "None"]
    for drawn, source in ((points, example.data), (lines, example.finer)):
        for wanted in source.performance.squeeze().transpose("kappa", "gamma").values:
            assert any(len(one) == len(wanted) and np.allclose(one, wanted) for one in drawn)
    assert Path("performance.png").exists()


def check_reactions(page):
    (means,) = page.after("le.sweep(gene").printed
    assert means.values.ravel() == approx(page.stated("# about {} and {} molecules"), rel=0.02)
    (left,) = page.after("le.time_course(dosed").printed
    assert float(left) == approx(page.stated("# {}, which is 10·exp(-1)"), rel=1e-3) == 10 * np.exp(-1)
    moments = page.after("class Bursty")
    assert moments.printed == approx(2 * page.stated("# about {} and {} ```"), rel=0.05)
    Path("gene.ant").write_text(page.after("le.sweep(gene").gene.text)
    (command,) = [block for block in blocks(page.path, "sh") if "gene.ant" in block]
    assert main(shlex.split(command)[1:]) == 0
    assert le.load("gene.nc").activity.values.ravel() == approx(means.values.ravel(), rel=0.02)


def check_sweeps(page):
    gain, is_used = page.after("control_variates=on").printed
    assert gain == approx(page.stated("# about {}, True"), rel=0.3) and is_used
    grids = page.after("crossed =")
    assert grids.crossed.cip.dims == ("kappa", "alpha", "realization")
    assert grids.paired.cip.dims == ("point", "realization") and grids.both.cip.dims[0] == "circuit"
    np.testing.assert_array_equal(*grids.both.cip.sel(circuit="SEPI").transpose("kappa", ...))

    # A short run keeps what the earlier one learned, though the demand has turned.
    carried = page.after("turned =")
    np.testing.assert_allclose(carried.turned.learned_angle, carried.trained.learned_angle, atol=5)

    precise = page.after("tolerance=").data
    for name in ("performance", "cip"):
        assert (precise[f"{name}_se"] <= page.stated("are within {}% of their values") / 100 * abs(precise[name])).all()
    assert (precise.replicas >= page.stated("is run as {} or more")).all() and (precise.status == "ok").all()

    assert page.after("epochs=").data.cip.sizes["epoch"] == 2
    check_the_time_to_relearn(page)

    recorded = page.after('record=["production"]')
    assert list(recorded.printed[0].values()) == page.stated("# realization: {}, step: {}, metabolite: {}")
    assert [name for name in recorded.data if name.startswith("series_")] == ["series_production"]

    (continued,) = page.after("state=first.state").printed
    whole = le.simulate(FIVE, ENV, jax.random.key(0), 2e5, burn_in=1e5)
    assert float(continued.cip) == approx(float(whole.cip), rel=1e-5)

    observed = page.after("observe=observe").data
    assert observed.shortage.squeeze().shape == (2,) and (observed.shortage_se > 0).all()
    assert observed.covariance.dims[-2:] == ("covariance_axis0", "covariance_axis1")
    np.testing.assert_allclose(observed.covariance.squeeze(), 0.05 / 8.75 / 2, rtol=0.15)
    assert observed.histogram.sum() == approx(1, abs=1e-3)


def check_the_time_to_relearn(page):
    angle, *stated, floor = page.stated(
        "passes {}° after about {} steps at the default floor of 1e-12, and after about {} at a floor of {}"
    )
    schedule = {"epochs": {"alpha": [45, -45]}, "steps": [2e7, 1e7], "record_every": 5e4, "record": "learned_angle"}
    data = le.sweep(FIVE, ENV, {"floor": [1e-12, floor]}, realizations=8, **schedule)
    learned, _ = le.plot.interval(data.sel(step=slice(2e7, None)), "series_learned_angle")
    np.testing.assert_allclose((learned < angle).idxmax("step") - 2e7, stated, rtol=0.1)


def check_theory(page):
    example = page.after("guess =")
    runs = example.data.sel(gamma=[0.06, 0.1]).squeeze()
    guess = le.theory.mean_field(example.five, example.env, {"gamma": runs.gamma.values})
    for name, percent in zip(("performance", "cip"), page.stated("Γ = 0.05 and 0.1 | {}% | {}%"), strict=True):
        allowed = percent / 100 * abs(runs[name]) + 3 * runs[f"{name}_se"]
        assert (abs(guess[name] - runs[name]) < allowed).all(), name

    counts = page.stated("| Regulators, at the defaults | {} | {} | {} | {} |")
    papers = page.stated("| The paper's estimate | {} | {} | {} | {} |")
    ours = page.stated("| The theory | {} | {} | {} | {} |")
    table = dict(zip(counts, zip(papers, ours, strict=True), strict=True))
    np.testing.assert_allclose(page.after("le.learning_threshold").printed, table.pop(5), atol=5e-5)
    for count, stated in table.items():
        circuit = le.LearningCircuit(le.ring(int(count)))
        paper = le.learning_threshold(circuit, example.env)
        mean_field = le.learning_threshold(circuit, example.env, method="mean_field")
        np.testing.assert_allclose([paper, mean_field], stated, atol=5e-5)

    # From its usual start at 0, this slow circuit would still be far from the demand.
    (performance,) = page.after("class Follower").printed
    # Settled, its error is the demand's own spread, and the offset that a gain under 1 adds.
    spread = np.sqrt(0.35 * (1 / 8.75 + 2 / 875))
    np.testing.assert_allclose(-performance.values.ravel(), [np.hypot(spread, 0.1 * np.sqrt(2)), spread], rtol=0.15)


def check_trust(page):
    check = page.after("le.check_dt").check
    assert (check.status == "ok").all() and check.cip[0] - check.cip[1] > 4 * check.cip_se.sum()
    assert check.cip_limit < check.cip[1]
    assert 1 / check.dt[0] == approx(page.stated("The paper's step is dt = 1/{}"))
    assert check.dt[0] / check.dt[1] == approx(page.stated("divided by `factor` ({})"))
    # These are stated for the default τ. A circuit that has learned makes up for its τ, so the example shows them too.
    cip, percent, limit = page.stated("CIP at that step is {}, which is {}% above its limit of {}")
    assert [check.cip[0].item(), check.cip_limit.item()] == approx([cip, limit], rel=0.03)
    assert 100 * (check.cip[0] / check.cip_limit - 1) == approx(percent, abs=2)


def check_tutorial(page):
    run = page.after("later =").run
    growing = page.stated("The regulator at {}° lowers both productions, and those at {}° and {}°")
    assert (72 * np.flatnonzero(run.activity > 10)).tolist() == sorted(growing)

    ensemble = page.after("jax.grad")
    assert ensemble.runs.cip.size == page.stated("performance of {} trajectories")
    assert float(ensemble.printed[1]) == approx(page.stated("The slope is negative, about {}"), rel=0.03)

    swept = page.after("guess =")
    assert (swept.printed[0] > 1).all()
    assert (swept.data.cip_se <= page.stated("once it is known to {}%") / 100 * swept.data.cip).all()
    errors = -swept.data.performance
    assert errors.max() < 1.1 * errors.min() and (swept.data.cip.diff("gamma") > 0).all()

    found = page.after("le.match").found
    assert found.converged.all()
    np.testing.assert_allclose(*found.performance, rtol=0.05)

    result = page.after("result =").result
    assert result.metabolite.values.tolist() == ["glucose", "ammonium"]
    assert result.status.values.ravel().tolist() == ["drifting", "ok"]


CLAIMS = {
    "README": check_readme,
    "accelerators": check_accelerators,
    "command-line": check_command_line,
    "compare": check_compare,
    "data": check_data,
    "extending": check_extending,
    "figures": check_figures,
    "files": check_files,
    "fitting": check_fitting,
    "gradients": check_gradients,
    "hardware": check_hardware,
    "index": check_index,
    "model": check_model,
    "plots": check_plots,
    "analysis": check_analysis,
    "solvers": check_solvers,
    "reactions": check_reactions,
    "sweeps": check_sweeps,
    "theory": check_theory,
    "trust": check_trust,
    "tutorial": check_tutorial,
}
