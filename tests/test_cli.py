import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.cli import main
from learnenv_jax.cli.models import CIRCUITS

from .helpers import ENV, FIVE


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


def test_csv_is_tidy():
    assert main("sweep --gamma 0.01,0.05 --realizations 3 --steps 1000 --out x.csv".split()) == 0
    table, data = (pd.read_csv("x.csv"), le.sweep(FIVE, ENV, {"gamma": [0.01, 0.05]}, steps=1000, realizations=3))
    np.testing.assert_allclose(table.cip, data.cip.values.ravel())
    np.testing.assert_allclose(table.activity_4, data.activity[..., 4].values.ravel())
    assert table.realization.tolist() == [0, 1, 2] * 2 and set(table.kappa) == {0.015} and set(table.steps) == {1000}


@pytest.mark.parametrize("circuit", CIRCUITS[2:])
def test_every_circuit_sweeps_from_the_command_line(circuit):
    axis = "rho" if circuit == "optimal" else "tau_x"
    assert main(f"sweep --circuit {circuit} --set {axis}=0.5,1 --steps 1000".split()) == 0
    assert len(np.unique(le.load("sweep.nc").cip)) == 2


def test_recorded_epochs_are_drawn():
    assert main("sweep --epochs alpha=-60,30 --steps 1000 --record-every 100 --plot s.svg".split()) == 0
    assert le.load("sweep.nc").sizes["step"] == 20 and os.path.getsize("s.svg") > 5000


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
        ("sweep --circuit sepi --kappa 1", "'kappa' is not known"),
        ("sweep --anisotropy 20", "use dt below"),
        ("sweep --out nowhere/x.nc", "cannot be written"),
        ("sweep --out x.txt", ".nc"),
        ("sweep --out x.csv --record-every 10", "no room"),
        ("sweep --out kept.nc", "--overwrite"),
        ("sweep --processes 2", "--distributed"),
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
