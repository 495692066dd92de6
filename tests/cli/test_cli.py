import inspect
import io
import json
import os
import re
import shlex
from pathlib import Path

import click
import hypothesis
import hypothesis.strategies as st
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import learnenv_jax as le
from learnenv_jax.cli import COMMANDS, main
from learnenv_jax.cli.models import CIRCUITS
from learnenv_jax.cli.options import FIT_OPTIONS, SWEEP_OPTIONS
from learnenv_jax.cli.parsing import with_options
from learnenv_jax.cli.values import array, values
from learnenv_jax.run import sweep as run

from ..helpers import DATA, ENV, FIVE, command, finish

# The command prints its warnings.
pytestmark = pytest.mark.filterwarnings("default::learnenv_jax.StatusWarning")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_sweep_gives_a_table_a_file_and_a_picture(capsys):
    words = "sweep --circuit learning,sepi --gamma 0.05 --alpha -60,30 --d -10:0:5 --kappa 0.015, 0.02 --steps 2e3"
    assert main([*words.split(), "--out", "mon résultat.nc", "--plot", "a b.png"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1 + 2 * 2 * 5 * 2
    assert sorted(os.listdir()) == ["a b.png", "mon résultat.nc"]
    over = {"alpha": [-60, 30], "kappa": [0.015, 0.02], "d": [-10, -7.5, -5, -2.5, 0]}
    with xr.open_dataset("mon résultat.nc") as plain:
        np.testing.assert_array_equal(plain.cip.sel(circuit="learning"), le.sweep(FIVE, ENV, over, steps=2e3).cip)
    assert main(["plot", "mon résultat.nc", "--quantity", "learned_angle", "--x", "alpha", "--out", "angle.pdf"]) == 0
    assert Path("a b.png").read_bytes().startswith(b"\x89PNG") and Path("angle.pdf").read_bytes().startswith(b"%PDF")


def test_csv_is_tidy():
    assert main("sweep --gamma 0.01,0.05 --realizations 3 --steps 1000 --out x.csv".split()) == 0
    table, data = (pd.read_csv("x.csv"), le.sweep(FIVE, ENV, {"gamma": [0.01, 0.05]}, steps=1000, realizations=3))
    np.testing.assert_allclose(table.cip, data.cip.values.ravel())
    np.testing.assert_allclose(table.activity_4, data.activity[..., 4].values.ravel())
    assert table.realization.tolist() == [0, 1, 2] * 2 and set(table.kappa) == {0.015} and set(table.steps) == {1000}


@pytest.mark.parametrize(
    "circuit", [pytest.param(name, marks=[pytest.mark.full] * ("control" in name)) for name in CIRCUITS[2:]]
)
@pytest.mark.full
def test_every_circuit_sweeps_from_the_command_line(circuit):
    axis = "rho" if circuit == "optimal" else "tau" if circuit.startswith("two") else "tau_x"
    assert main(f"sweep --circuit {circuit} --set {axis}=0.5,1 --steps 1000".split()) == 0
    assert len(np.unique(le.load("sweep.nc").cip)) == 2


def test_recorded_epochs_are_drawn():
    assert main("sweep --epochs alpha=-60,30 --steps 1000 --record-every 100 --plot s.svg".split()) == 0
    assert le.load("sweep.nc").sizes["step"] == 20 and os.path.getsize("s.svg") > 5000


def test_only_the_named_series_are_saved_and_drawn():
    assert main("sweep --steps 1000 --record-every 100 --record production,cip --plot s.svg".split()) == 0
    assert [name for name in le.load("sweep.nc") if name.startswith("series_")] == ["series_cip", "series_production"]
    assert os.path.getsize("s.svg") > 5000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sweep --gamma -1", "gamma=-1"),
        ("sweep --gamma 0:1", "start:stop:count"),
        ("sweep --gamma 0:1:0.1", "start:stop:count"),
        ("sweep --gamma 0:1:1e12", "limit"),
        ("sweep --steps many", "steps='many'"),
        ("sweep --gamma 1 --gamma 2", "more than once"),
        ("sweep --circuit sepi --regulators 7", "learning circuit only"),
        ("sweep --circuit allosteric,bifunctional", "--stiffness"),
        ("sweep --gama 1", "--gamma"),
        ("sweep --circuit sepi --kappa 1", "has no kappa, which belongs to"),
        ("sweep --anisotropy 20", "use dt below"),
        ("sweep --out nowhere/x.nc", "cannot be written"),
        ("sweep --out x.txt", ".nc"),
        ("sweep --out x.csv --record-every 10", "no room"),
        ("sweep --record production", "give record_every too"),
        ("sweep --record-every 1e6 --record prodution", "did you mean 'production'"),
        ("sweep --out kept.nc", "--overwrite"),
        ("sweep --processes 2", "--distributed"),
        ("sweep --local-devices 0", "--local-devices needs --distributed"),
        ("sweep --steps 100,000", "thousands separator, but commas make lists: write 100000"),
        ("sweep --steps 1,500", "write 1500"),
        ("sweep --epochs alpha=0,90 --steps 1e5 --burn-in 10,000", "write 10000"),
        ("sweep --realizations 1,000", "write 1000"),
        ("sweep --dt 0,001", "a point and no comma"),
        ("sweep --gamma 0:0.1:0.01", "for that step, write 0:0.1:11"),
        ("sweep --gamma 0:0.1:5:log", "neither 0"),
        ("sweep --gamma 1:2:5:lin", "start:stop:count:log"),
        ("sweep --circuit sepi --epochs kappa=1,2", "has no kappa"),
        ("sweep --circuit sepi --derivatives kappa", "has no kappa"),
        ("sweep --set nu=3", "belongs to HeavyTailed"),
        ("sweep --set kapa=3", "did you mean 'kappa'"),
        ("sweep --environment long-range --set components=2,3", "is a setting"),
        ("sweep --environment long-range --epochs components=2,3", "is a setting"),
        ("sweep --set self_activation=maybe", "true, false"),
        ("sweep --array sigma=1,0;1", "rows of one length"),
        ("sweep --array sigma=1,0;0,1 --regulators 3", "whole layout"),
        ("sweep --array sigma=1,0;0,nan", "sigma"),
        ("sweep --array sigma=none.csv", "cannot be read"),
        ("sweep --circuit none.py:Mine", "there is no file none.py"),
        ("sweep --out a.nc --out ./a.nc", "twice"),
        ("sweep --out a.png", "use --plot"),
        ("sweep --table kept.nc", "--overwrite"),
        ("sweep --environment switching --ceiling", "no exact theory"),
        ("sweep --epochs gamma=0.1,0.2 --epochs alpha=0,1,2 --theory", "one value for every epoch"),
        ("sweep --epochs gamma=0.1,0.2 --gamma 0.1,0.2 --theory", "give each parameter once"),
        ("sweep --zip --zip", "--zip is given more than once"),
        ("sweep --seed=1 --seed 2", "--seed is given more than once"),
        ("table kept.nc --out a.csv --out b.csv", "--out is given more than once"),
        ("fit --target-cip 1 --out a.nc --checkpoint a.nc", "is also an output"),
        ("sweep --start setled", "use settled, or the .nc file"),
        ("sweep --start kept.nc", "not netCDF"),
        ("sweep --threads 0", "threads=0"),
        ("sweep --device cpu:7", "device='cpu:7' is not here"),
        ("sweep --columns A,B", "add --demand FILE"),
        ("sweep --demand a.csv --environment switching", "takes the place of"),
        ("sweep --observe shortage", "write FILE.py:NAME"),
        ("swep", "choose from sweep"),
        ("plot kept.nc", "not netCDF"),
        ("plot missing.nc", "no file"),
        ("fit", "--target-cip"),
    ],
)
def test_refusals_take_one_line(words, message, capsys, tmp_path):
    (tmp_path / "kept.nc").write_text("precious")
    assert main(words.split()) == 2
    errors = capsys.readouterr().err
    assert message in errors and len(errors.splitlines()) == 1
    assert os.listdir() == ["kept.nc"] and (tmp_path / "kept.nc").read_text() == "precious"


def test_info_notices_a_card_that_jax_cannot_see(tmp_path, monkeypatch, capsys):
    tool = tmp_path / "nvidia-smi"
    tool.write_text("#!/bin/sh\necho NVIDIA A100\n")
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["info"]) == 0
    assert "cannot see the NVIDIA card here (NVIDIA A100)" in capsys.readouterr().out


def test_plots_take_selections_and_refuse_what_they_cannot_draw():
    data = le.sweep(FIVE, ENV, {"gamma": [0.01, 0.02, 0.03, 0.04]}, steps=1000, realizations=2)
    for part, wanted in ((data.isel(realization=1), data.cip[:, 1]), (data.mean("realization"), data.cip.mean(axis=1))):
        np.testing.assert_allclose(le.plot.curves(part, "cip").lines[0].get_ydata(), wanted)
    for options in ({"quantity": "status"}, {"quantity": "kappa"}, {"x": "dt"}):
        with pytest.raises(le.InputError, match="is not known"):
            le.plot.curves(data, **options)


def test_csv_keeps_each_epochs_length():
    assert main("sweep --epochs gamma=0.05,0.1 --steps 500,700 --out e.csv".split()) == 0
    assert pd.read_csv("e.csv").steps.tolist() == [500, 700]


class Asked(Exception):
    pass


def asked(words, monkeypatch):
    """The arguments with which a command calls `sweep`."""

    def stop(circuit, environment, over, **options):
        raise Asked(options | {"circuit": circuit, "environment": environment, "over": over})

    with monkeypatch.context() as patch, pytest.raises(Asked) as caught:
        patch.setattr(run, "sweep", stop)
        main(["sweep", "--overwrite", *words.split()])
    return caught.value.args[0]


def test_help_loads_no_numerical_library(tmp_path):
    program = "import sys; from learnenv_jax.cli import main; main(['--help']); print('LOADED', *sys.modules)"
    with command(folder=tmp_path, prefix=("-c", program)) as process:
        text, loaded = finish(process)[0].split("LOADED")
    assert all(f"\n  {name} " in text for name in COMMANDS)
    assert "click" in loaded.split() and not {"jax", "numpy", "xarray", "matplotlib"} & set(loaded.split())


@pytest.mark.parametrize("name", COMMANDS)
def test_each_listed_command_has_help(name, capsys):
    assert main([name, "--help"]) == 0
    usage, description, *_ = capsys.readouterr().out.split("\n\n")
    assert usage.startswith(f"Usage: learnenv {name}") and description.endswith(".") and "Options:" not in description


@pytest.mark.parametrize(
    ("words", "slip"),
    [
        ("--gamma 0,05", "decimal mark"),
        ("--gamma 0,35", "decimal mark"),
        ("--tau 1,05", "decimal mark"),
        ("--epochs gamma=0,05", "decimal mark"),
        ("--circuit optimal --rho 1,000", "thousands"),
        ("--gamma 0.01,0.02,0.01", "0.01 more than once"),
        ("--gamma 0.01:0.1:10,0.05", "0.05 more than once"),
        ("--gamma 0.02:0.1:1", "count of 1"),
        ("--gamma 0,0.05 --alpha 0,45,100 --tau 1.001,2", None),
        ("--epochs alpha=0,90,0", None),
        ("--zip --gamma 0.1,0.1 --tau 1,2", None),
    ],
)
def test_likely_slips_are_named(words, slip, monkeypatch, capsys):
    asked(words, monkeypatch)
    errors = capsys.readouterr().err
    assert errors.startswith("Warning: ") and slip in errors if slip else not errors


@hypothesis.given(st.integers(-300, 300), st.integers(1, 99), st.integers(2, 60), st.integers(-9, 3))
def test_a_ranges_labels_are_the_decimals_that_it_means(first, step, count, power):
    text = f"{first}e{power}:{first + step * (count - 1)}e{power}:{count}"
    wanted = [float(f"{first + step * index}e{power}") for index in range(count)]
    assert values("x", text, as_labels=True).tolist() == wanted


def test_log_ranges():
    assert values("x", "1e-20:0.1:20:LOG", as_labels=True).tolist() == [float(f"1e-{n}") for n in range(20, 0, -1)]
    np.testing.assert_allclose(values("x", "-8:-1:4:log,0"), [-8, -4, -2, -1, 0])


def test_labels_are_rounded_and_a_checkpoint_of_the_unrounded_values_resumes():
    exact = le.sweep(FIVE, ENV, {"gamma": np.linspace(0.01, 0.1, 10)}, steps=1000, checkpoint="sweep.nc.checkpoint")
    assert 0.05 not in exact.gamma and main("sweep --gamma 0.01:0.1:10 --steps 1000".split()) == 0
    assert le.load("sweep.nc").sel(gamma=0.05).cip.item() == exact.cip[4].item()


@pytest.mark.full
def test_a_varying_stiffness_has_its_ceiling_along_a_labelled_axis(capsys):
    assert main("sweep --circuit SEPI --stiffness 10,100 --ceiling --steps 1000".split()) == 0
    data = le.load("sweep.nc")
    assert data.isotropic_stiffness.values.tolist() == [10, 100] and "isotropic_stiffness" in capsys.readouterr().out
    for index, scale in enumerate((10, 100)):
        environment = le.OrnsteinUhlenbeck.from_stiffness(scale * np.eye(2))
        assert data.ceiling[index].item() == pytest.approx(le.ceiling(environment, data.cip[index].item()))


def test_several_outputs_and_the_table_of_means(capsys):
    words = "sweep --gamma 0.01,0.05 --realizations 3 --steps 1000 --record-every 500"
    assert main(f"{words} --out a.nc --out a.csv --table means.csv".split()) == 0
    printed, data = capsys.readouterr().out, le.load("a.nc")
    assert main("table a.nc --out again.csv".split()) == 0 and capsys.readouterr().out == printed
    short = pd.read_csv("means.csv")
    assert list(short) == ["gamma", "performance", "performance_se", "cip", "cip_se", "status"]
    np.testing.assert_allclose(short.cip, data.cip.values.mean(axis=1))
    assert short.equals(pd.read_csv("again.csv")) and len(pd.read_csv("a.csv")) == 6
    assert main("plot a.csv".split()) == 2 and "is a table, and plots and joins need" in capsys.readouterr().err


def test_array_jobs_join(capsys):
    for seed in (0, 1):
        for gamma in (0.01, 0.05):
            assert main(f"sweep --gamma {gamma} --seed {seed} --steps 1000 --out {seed}-{gamma}.nc".split()) == 0
    parts = sorted(os.listdir())
    assert main(["join", *parts, "--out", "all.nc", "--out", "all.csv"]) == 0
    assert pd.read_csv("all.csv")[["gamma", "seed"]].values.tolist() == [[0.01, 0], [0.01, 1], [0.05, 0], [0.05, 1]]
    assert main(["join", *parts[:3]]) == 2 and "none holds gamma = 0.05, seed = 1" in capsys.readouterr().err
    assert not os.path.exists("joined.nc")


def test_settings_and_arrays_have_routes(monkeypatch, tmp_path):
    call = asked("--environment LongRange --set components=5 --set spread=2,3 --transition Exact", monkeypatch)
    assert (call["environment"].components, call["environment"].transition, [*call["over"]]) == (5, "exact", ["spread"])
    call = asked("--circuit Allosteric --set repressor=false", monkeypatch)
    assert call["circuit"].repressor is False and call["dt"] == 3e-3 and call["environment"].stiffness == 1
    (tmp_path / "sigma.csv").write_text("\ufeff1;0;0,5\r\n0;1;0\r\n0;0;-1\r\n")
    call = asked("--array sigma=sigma.csv --array expressed=1,0,1 --array mean=[1,2,3] --scheme euler", monkeypatch)
    assert call["circuit"].sigma.tolist() == [[1, 0, 0.5], [0, 1, 0], [0, 0, -1]] and call["circuit"].scheme == "euler"
    assert call["circuit"].expressed.tolist() == [1, 0, 1] and call["environment"].mean.tolist() == [1, 2, 3]
    call = asked("--circuit optimal --array stiffness=[[9,1],[1,5]] --array assumed_stiffness=9,0;0,5", monkeypatch)
    assert call["environment"].stiffness.tolist() == [[9, 1], [1, 5]]
    assert call["circuit"].assumed_stiffness.tolist() == [[9, 0], [0, 5]]
    call = asked("--regulators 2 --metabolites 1 --array activators=0,1;1,0 --copies 10:1000:3:log", monkeypatch)
    assert call["circuit"].activators.tolist() == [[0, 1], [1, 0]]
    np.testing.assert_allclose(call["over"]["copies"], [10, 100, 1000])
    call = asked("--circuit TwoComponent,two-component-control --set basal=2 --threads 1 --device cpu", monkeypatch)
    assert [(one.gain, one.basal) for one in call["circuit"].values()] == [(600, 2), (0, 2)]
    assert (call["environment"].stiffness, call["threads"], call["device"]) == (1, 1, "cpu")
    call = asked("--layout random --layout-seed 4 --epochs stiffness=5,50", monkeypatch)
    np.testing.assert_array_equal(call["circuit"].sigma, le.random_layout(5, 2, 4))
    np.testing.assert_array_equal(call["epochs"]["stiffness"], [5 * np.eye(2), 50 * np.eye(2)])


@pytest.mark.parametrize(
    "saved",
    [
        b'"1","-0.5"\n"2.5","0"\n,\n',
        b"# from savetxt\n 1.0e+00  -5.0e-01\n 2.5e+00   0.0e+00\n",
        b"sep=;\r\n1;-0,5;\r\n2,5;0;\r\n",
        "1\t−0,5\r\n2,5\t0\r\n".encode("utf-16"),
    ],
)
def test_an_array_is_read_as_it_was_saved(saved, tmp_path):
    (tmp_path / "a.csv").write_bytes(saved)
    assert array("sigma", "a.csv", 2).tolist() == [[1, -0.5], [2.5, 0]]


def test_an_empty_cell_moves_no_number(tmp_path):
    (tmp_path / "a.csv").write_text("1,2,3\n\n4,,5,6\n")
    for text, place in (("a.csv", "line 3 of a.csv"), ("1,2,3;4,,5,6", "row 2")):
        with pytest.raises(le.InputError, match=f"in {place}, sigma='' is not a number"):
            array("sigma", text, 2)


OWN = """
from __future__ import annotations
import jax.numpy as jnp
import learnenv_jax as le

class Follower(le.Circuit):
    gain: float = le.parameter(above=0)
    repeats: int = 1

    def init(self, mean):
        return mean

    def production(self, state):
        return state

    def step(self, state, demand, dt):
        return state + self.repeats * self.gain * dt * (demand - state)

class Ramp(le.Environment):
    slope: float = le.parameter(1.0)

    def init(self):
        return jnp.ones(3)

    def step(self, state, noise, dt):
        return state + self.slope * dt

quick = Follower(80.0)
square = lambda drive: drive**2
"""


def test_own_models_run_from_a_file(tmp_path, monkeypatch, capsys):
    (tmp_path / "my models.py").write_text(OWN)
    models = ["--circuit", "my models.py:Follower", "--environment", "my models.py:Ramp"]
    assert main(["sweep", *models, *"--set gain=20,40 --set repeats=2 --set slope=3 --steps 1000".split()]) == 0
    # It lags a ramp by slope / gain, in each of three metabolites.
    np.testing.assert_allclose(le.load("sweep.nc").performance[:, 0], -(3**0.5) * 3 / np.array([40, 80]), rtol=1e-3)
    assert main(["sweep", *models]) == 2 and "--set gain=VALUE" in capsys.readouterr().err
    (tmp_path / "mine.py").write_text(OWN)
    circuits = asked("--circuit mine.py:quick,learning --nonlinearity mine.py:square", monkeypatch)["circuit"]
    assert circuits["quick"].gain == 80 and circuits["learning"].nonlinearity(3) == 9
    for reference in ("mine.py", "mine.py:Ramp"):
        assert main(["sweep", "--circuit", reference]) == 2 and "one of Follower, quick." in capsys.readouterr().err
    (tmp_path / "mine.py").write_text("\n1 / 0")
    assert main("sweep --circuit mine.py:A".split()) == 2 and "line 2, with ZeroDivision" in capsys.readouterr().err


def drawn(ax, style):
    return [line for line in ax.lines if line.get_linestyle() == style and len(line.get_xdata())]


def test_the_theory_is_saved_printed_joined_and_drawn_again(capsys):
    for part, gamma in enumerate(("0.03,0.04", "0.05")):
        assert main(f"sweep --gamma {gamma} --start Settled --theory --steps 2e3 --out {part}.nc".split()) == 0
    output = capsys.readouterr()
    assert (
        f"{le.load('1.nc').theory_cip.item():.5g}" in output.out.split()
        and "on cpu: JAX sees no accelerator" in output.err
    )
    data, wanted = le.join("0.nc", "1.nc"), le.theory.mean_field(FIVE, ENV, {"gamma": [0.03, 0.04, 0.05]})
    np.testing.assert_allclose(drawn(le.plot.overview(data).axes[1], "-")[0].get_ydata(), wanted.cip, rtol=1e-4)
    np.testing.assert_allclose(data.activity[:, 0], wanted.activity, rtol=0.2, atol=0.01)
    assert main("sweep --gamma 0.06 --theory --steps 2e3 --out usual.nc".split()) == 0
    assert main("join 0.nc usual.nc".split()) == 2 and "do not belong together" in capsys.readouterr().err


@pytest.mark.full
def test_a_sweep_carries_on_from_a_file(capsys):
    assert main("sweep --circuit learning,sepi --gamma 0.01:0.1:10 --realizations 2 --steps 1000".split()) == 0
    earlier = le.load("sweep.nc").sel(circuit="learning")
    for words, over, start in [
        ("--gamma 0.05", {}, earlier.sel(gamma=0.05)),
        ("--gamma 0.05,0.02", {"gamma": [0.05, 0.02]}, earlier),
        ("--gamma 0.05,0.3", {"gamma": [0.05, 0.3]}, earlier.rename(gamma="earlier_gamma")),
    ]:
        assert main(f"sweep --start sweep.nc {words} --steps 1000 --out next.nc --overwrite".split()) == 0
        xr.testing.assert_equal(le.load("next.nc").cip, le.sweep(FIVE, ENV, over, start=start, steps=1000).cip)
    assert capsys.readouterr().err.count("which the result calls earlier_gamma") == 1
    # A third stage keeps both earlier ones apart, the oldest with the longest name.
    assert main("sweep --start next.nc --zip --gamma 0.05,0.3 --tau 1,2 --steps 1000 --out third.nc".split()) == 0
    sizes = {"earlier_earlier_gamma": 10, "earlier_gamma": 2, "point": 2, "realization": 2}
    assert le.load("third.nc").cip.sizes == sizes
    assert main("sweep --start sweep.nc --circuit optimal --out other.nc".split()) == 2
    assert main(["sweep", "--start", str(DATA / "format-1.nc"), "--set", "kappa=0.02", "--out", "other.nc"]) == 2
    errors = capsys.readouterr().err
    assert "holds no circuit optimal" in errors and "format 1" in errors


@pytest.mark.full
def test_a_measured_demand_with_observables_and_the_ceiling_of_its_fitted_model(tmp_path, capsys):
    load = 100 + lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(2000, 3)), axis=0)
    pd.DataFrame(load, columns=["$a^$", "=b", "c"]).to_csv("load.csv", index=False)
    (tmp_path / "mine.py").write_text("wanted = lambda now: now.demand\ntotal = lambda now: now.demand.sum()")
    words = "--demand load.csv --columns $a^$,=b --spread 0.1 --repeats 2 --observe mine.py:wanted,mine.py:total"
    assert main(f"sweep {words} --ceiling --theory --out a.nc --out a.csv --table b.csv --plot a.svg".split()) == 0
    output, data = capsys.readouterr(), le.load("a.nc")
    assert "The ceiling is that of the Ornstein-Uhlenbeck model fitted to the record" in output.err
    assert {"total", "wanted_1", "wanted_se_1"} <= set(output.out.split()) & set(pd.read_csv("b.csv"))
    np.testing.assert_allclose(pd.read_csv("a.csv")[["wanted_0", "wanted_1", "total"]], [[1, 1, 2]], rtol=0.02)
    fitted = le.OrnsteinUhlenbeck.fitted_to(le.read_demand("load.csv", ["$a^$", "=b"], spread=0.1))
    for found in (data.ceiling, le.ceiling(data), le.ceiling(fitted, data)):
        assert found.item() == pytest.approx(le.ceiling(fitted, data.cip.item(), dt=data.dt.item()))
    assert data.theory_cip.item() == pytest.approx(le.theory.mean_field(FIVE, fitted, dt=data.dt.item()).cip.item())
    with pytest.raises(le.InputError, match="not made with the record given"):
        le.ceiling(le.Recorded(load[:, :2], 0.1), data)
    assert main("plot a.nc --quantity responsiveness --out b.svg".split()) == 0
    assert "responsiveness" in Path("b.svg").read_text()


@pytest.mark.full
def test_runs_to_a_tolerance_are_printed_drawn_and_joined(capsys):
    for seed in (0, 1):
        words = f"sweep --circuit sepi --gamma 0.05 --tau 0.01,3 --tolerance 0.003 --steps 2e5 --seed {seed}"
        assert main(f"{words} --no-control-variates --out {seed}.nc".split()) == 0
    header, *printed = (line.split() for line in capsys.readouterr().out.splitlines()[:3])
    steps_used = [float(row[header.index("steps_used")]) for row in printed]
    np.testing.assert_allclose(steps_used, le.load("0.nc").steps_used[:, 0], rtol=1e-4)
    assert main("join 0.nc 1.nc --out all.nc --out all.csv --table means.csv --plot all.png".split()) == 0
    rows = pd.read_csv("all.csv")
    assert set(rows.status) == {"ok", "capped"} and (rows.steps_used[rows.status == "capped"] == 2e5).all()
    assert (rows.cip_se <= 0.003 * rows.cip).equals(rows.status == "ok")


@pytest.mark.full
def test_the_manuals_commands_run_in_order(tmp_path):
    page = (DATA.parents[1] / "docs" / "command-line.md").read_text()
    (tmp_path / "mine.py").write_text(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0])
    load = 100 + lfilter([5], [1, -0.9], np.random.default_rng(0).normal(size=(2000, 2)), axis=0)
    pd.DataFrame(load, columns=["COAST", "NCENT"]).to_csv("load.csv", index=False)
    for line in re.findall(r"^learnenv (.*)", page, re.MULTILINE):
        shorter = ["--repeats", "2"] if "--demand" in line else [] if "--steps" in line else ["--steps", "2e4"]
        assert main([*shlex.split(line), *shorter]) == 0, line
    assert le.load("probed.nc").earlier_alpha.values.tolist() == [-60, 30] and "shortage" in le.load("mine.nc")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--columns A --out load.csv --overwrite", "would be lost"),
        ("--columns A --table ./load.csv", "would be lost"),
        ("--columns A --set interval=1", "use --interval"),
        ("--columns 'B, mM'", "double quotes"),
    ],
)
def test_slips_with_a_measured_demand_are_refused(words, message, capsys, tmp_path):
    pd.DataFrame(5 + np.sin(np.arange(400) / 9).reshape(2, 200).T, columns=["A", "B, mM"]).to_csv("load.csv")
    before = (tmp_path / "load.csv").read_bytes()
    assert main(["sweep", "--demand", "load.csv", *shlex.split(words)]) == 2
    assert message in capsys.readouterr().err and (tmp_path / "load.csv").read_bytes() == before


@pytest.mark.full
def test_one_size_carries_on_into_a_record_which_has_no_alpha():
    pd.DataFrame(5 + np.sin(np.arange(400) / 9).reshape(2, 200).T, columns=["A", "B"]).to_csv("load.csv", index=False)
    assert main("sweep --regulators 4,5 --alpha -60,30 --steps 1000 --out trained.nc".split()) == 0
    assert main("sweep --start trained.nc --regulators 5 --demand load.csv --repeats 1".split()) == 0
    assert le.load("sweep.nc").cip.dims == ("earlier_alpha", "realization")


@pytest.mark.parametrize("words", ["-0.5, -1, -2", "-0.5 ,-1 , -2", "-0.5,-1,-2,"])
def test_a_list_may_have_spaces(words, monkeypatch):
    call = asked(f"--d {words} --circuit learning, sepi --set tau=1, 2 --derivatives tau, d --seed 3", monkeypatch)
    assert {name: column.tolist() for name, column in call["over"].items()} == {"d": [-0.5, -1, -2], "tau": [1, 2]}
    assert (list(call["circuit"]), call["derivatives"], call["seed"]) == (["learning", "sepi"], ["tau", "d"], 3)


@pytest.mark.parametrize(("flag", "saved_as"), [("--decimal", {"sep": ";", "decimal": ","}), ("--separator", {})])
def test_a_comma_can_be_an_options_value(flag, saved_as, capsys, monkeypatch):
    load = 5 + np.sin(np.arange(400) / 9).reshape(2, 200).T
    pd.DataFrame(load, columns=["A", "B"]).to_csv("load.csv", index=False, **saved_as)
    assert main(["demand", flag, ",", "load.csv", "--no-plot"]) == 0
    record = asked(f"--demand load.csv {flag} , --columns B, A", monkeypatch)["environment"]
    np.testing.assert_allclose(record.series, (load / load.mean(axis=0))[:, ::-1])


def test_run_options_are_passed_on_only_when_given(monkeypatch):
    assert not {"seed", "ceiling", "tolerance", "zipped"} & set(asked("", monkeypatch))
    call = asked("--seed 0 --ceiling --tolerance 1/50 --dtype Float64 --epochs alpha=0,90", monkeypatch)
    assert (call["seed"], call["ceiling"], call["tolerance"], call["dtype"]) == (0, True, 0.02, "float64")


@pytest.mark.parametrize(("options", "function"), [(SWEEP_OPTIONS, "sweep"), (FIT_OPTIONS, "match")])
def test_each_run_option_is_a_keyword_of_its_function(options, function):
    names = {option.name for option in with_options(options)(click.Command(None)).params}
    assert names <= set(inspect.signature(getattr(le, function)).parameters)


def test_a_tolerance_for_each_quantity_reaches_the_sweep(monkeypatch):
    assert asked("--tolerance cip=0.03, performance=0.01", monkeypatch)["tolerance"] == {
        "cip": 0.03,
        "performance": 0.01,
    }


def test_a_parameter_of_only_some_circuits_reaches_the_sweep(monkeypatch):
    call = asked("--circuit sepi,learning --epochs kappa=0.01,0.02 --derivatives d", monkeypatch)
    assert call["epochs"]["kappa"].tolist() == [0.01, 0.02] and call["derivatives"] == ["d"]


@pytest.mark.parametrize(
    ("words", "over"),
    [
        ("", {}),
        ("--zip --tau 1,2,3 --alpha 0,10,20", {"tau": [1, 2, 3], "alpha": [0, 10, 20]}),
    ],
)
@pytest.mark.full
def test_the_theory_gives_each_epochs_steady_state(words, over, capsys):
    gammas = [0.02, 0.05]
    shared = "sweep --circuit learning,sepi --epochs gamma=0.02,0.05 --theory --steps 1000 --table a.csv --plot a.png"
    assert main(f"{shared} {words}".split()) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), sep=r"\s+")
    data, table = le.load("sweep.nc"), pd.read_csv("a.csv")
    np.testing.assert_allclose(printed.theory_cip, table.theory_cip, rtol=1e-4)
    for epoch, gamma in enumerate(gammas):
        circuits = {"learning": FIVE, "sepi": le.SEPI()}
        wanted = le.theory.mean_field(circuits, ENV.replace(gamma=gamma), over, zipped=True).cip.values
        np.testing.assert_allclose(data.theory_cip.isel(epoch=epoch), wanted, rtol=1e-6)
        np.testing.assert_allclose(table.theory_cip[table.gamma == gamma], wanted.ravel(), rtol=1e-6)
    lines = drawn(le.plot.overview(data, "cip", x="gamma").axes[0], "-")
    assert all(line.get_xdata().tolist() == gammas for line in lines)
    np.testing.assert_allclose([line.get_ydata() for line in lines], data.theory_cip.values.reshape(-1, 2))


def test_start_matches_a_float32_grid_and_tells_close_values_apart(monkeypatch):
    le.save(le.sweep(FIVE, ENV, {"gamma": jnp.array([0.1, 0.2])}, steps=1000), "single.nc")
    assert asked("--start single.nc --gamma 0.2", monkeypatch)["start"].gamma == np.float32(0.2)
    assert "gamma" in asked("--start single.nc --gamma 0.2,0.1", monkeypatch)["start"].dims
    le.save(le.sweep(FIVE, ENV, {"gamma": [0.1, 0.10000001]}, steps=1000), "close.nc")
    assert asked("--start close.nc --gamma 0.10000001", monkeypatch)["start"].gamma == 0.10000001


def test_a_fit_prints_the_status_of_its_runs_if_it_has_one(monkeypatch, capsys):
    names = "kappa", "kappa_se", "cip", "cip_se", "converged", "reachable", "history_kappa"
    older = xr.Dataset({name: ("gamma", [1.0, np.nan]) for name in names}, {"gamma": [0.1, 0.2]})
    le.save(older, "older.nc")
    assert main("table older.nc".split()) == 0 and "run_status" not in capsys.readouterr().out
    result = older.assign(run_status=("gamma", np.array(["ok", "drifting"], object)))
    monkeypatch.setattr("learnenv_jax.cli.fit.match", lambda *_, **__: result)
    main("fit --target-cip 1 --json --out fit.nc".split())
    printed = json.loads(capsys.readouterr().out)
    assert (printed["run_status"], printed["kappa"]) == (["ok", "drifting"], [1, None])
    assert main("table fit.nc".split()) == 0 and "drifting" in capsys.readouterr().out


@pytest.mark.full
def test_a_fit_takes_a_zipped_grid_and_a_checkpoint(capsys):
    words = "fit --target-cip 0.5 --zip --gamma 0.04,0.05 --alpha 30,45 --tolerance 0.1 --checkpoint progress --json"
    assert main(words.split()) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["dims"], printed["gamma"], printed["alpha"]) == (["point"], [0.04, 0.05], [30, 45])
    assert len(printed["run_status"]) == 2 and os.path.exists("progress")
