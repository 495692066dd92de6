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

from .claims import CLAIMS
from .pages import DOCS, PAGES, Examples, blocks, pictures

QUICK = ("index", "plots", "files", "figures", "accelerators")
WITH_EXAMPLES = [page for page in PAGES if blocks(page, "python")]


def test_every_page_with_examples_has_claims():
    assert set(CLAIMS) == {page.stem for page in WITH_EXAMPLES}


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.stem, marks=[] if page.stem in QUICK else pytest.mark.full) for page in WITH_EXAMPLES],
)
@pytest.mark.short_runs
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        if page.stem == "README":
            warnings.simplefilter("error", le.StatusWarning)
        examples = Examples(page)
    assert len(examples.figures) >= len(pictures(page))
    CLAIMS[page.stem](examples)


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
@pytest.mark.parametrize("stem", ["index", "compare", "data", "hardware", "solvers"])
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


def test_the_tutorial_opens_as_a_notebook():
    cells = [cell.source for cell in jupytext.read(DOCS / "tutorial.md").cells if cell.cell_type == "code"]
    assert cells == [block.strip() for block in blocks(DOCS / "tutorial.md", "python")]


def test_the_reference_lists_every_public_name_and_the_readmes_links_resolve():
    reference = "".join(page.read_text() for page in (DOCS / "reference").iterdir())
    names = [*le.__all__, *le.theory.__all__, *le.plot.__all__]
    assert [name for name in names if not re.search(rf"(::: learnenv_jax|`le)(\.\w+)?\.{name}\b", reference)] == []
    links = re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text())
    assert links and [link for link in links if not (PAGES[0].parent / link).exists()] == []
