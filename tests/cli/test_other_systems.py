"""The commands with the streams and the shells of Windows, and what the install page says of Macs."""

import contextlib
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import learnenv_jax as le
from learnenv_jax.cli import COMMANDS, main

from ..helpers import ENV

pytestmark = pytest.mark.short_runs


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(words, encoding="cp1252", status=0):
    """Standard output and error of a command."""
    output, errors = (io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2))
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        assert main(words.split()) == status
    assert output.errors == "strict"
    return [stream.buffer.getvalue().decode(encoding) for stream in (output, errors)]


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "utf-8"])
def test_a_report_spells_out_what_its_stream_cannot_hold(encoding):
    noise = np.random.default_rng(0).normal(100, 30, (500, 2))
    pd.DataFrame(noise, columns=["β", "水"]).ewm(8).mean().to_csv("load.csv", index=False)
    report, _ = printed("demand load.csv --no-plot", encoding)
    expected = ["Gamma = ", "alpha = ", "beta", "\\u6c34"] if encoding == "cp1252" else ["Γ = ", "α = ", "β", "水"]
    assert all(words in report for words in [*expected, "±"])


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_prints_its_help_and_its_refusals(name):
    assert "Usage" in printed(f"{name} --help")[0]
    assert "--kappa" in printed(f"{name} --κ", status=2)[1]


def test_a_table_with_names_of_the_users_own_is_printed():
    le.save(le.sweep({"τ": le.SEPI()}, ENV, steps=1000), "run.nc")
    assert "tau" in printed("table run.nc")[0]


def test_join_expands_a_pattern_but_prefers_a_file_of_that_name():
    for seed, name in enumerate(["part-0.nc", "part-1.nc", "part-[01].nc"]):
        le.save(le.sweep(le.SEPI(), ENV, steps=1000, seed=seed), name)
    printed("join part-?.nc --out two.nc")
    assert le.load("two.nc").seed.values.tolist() == [0, 1]
    printed("join part-[01].nc *-0.nc --out named.nc")
    assert le.load("named.nc").seed.values.tolist() == [0, 2]
    assert "piece-*.nc" in printed("join part-0.nc piece-*.nc", status=2)[1] and not os.path.exists("joined.nc")


@pytest.mark.parametrize("page", ["README.md", "docs/index.md"])
def test_the_install_instructions_name_the_macs_that_jax_has_left(page):
    assert "Intel Mac" in (Path(__file__).parents[2] / page).read_text(encoding="utf-8")
