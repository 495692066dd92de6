"""The tutorial, run as a notebook. `python -m tests.manual.test_tutorial` redraws its pictures."""

import contextlib
import re
import tempfile
from pathlib import Path
from unittest import mock

import jupytext
import numpy as np
import pytest
from matplotlib.figure import Figure

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
PICTURES = re.findall(r"!\[.*\]\((.+)\)", PAGE.read_text())


def execute():
    """The notebook's variables, and the figures that it drew."""
    scope = {"__name__": __name__}
    watching = mock.patch.object(Figure, "__init__", autospec=True, side_effect=Figure.__init__)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), watching as made:
        for cell in jupytext.read(PAGE).cells:
            if cell.cell_type == "code":
                exec(cell.source, scope)
    return scope, [call.args[0] for call in made.call_args_list]


def test_the_tutorial_runs_and_shows_what_it_says():
    with pytest.warns(UserWarning, match="changes too slowly for the record") as caught:
        found, figures = execute()
    assert sum(warning.category is found["le"].StatusWarning for warning in caught) == 1
    assert len(figures) == len(PICTURES) > 0
    assert (found["run"].activity > 10).tolist() == [True, True, False, True, False]
    assert (found["data"].performance / found["le"].ceiling(found["data"]) > 1).all()
    np.testing.assert_allclose(found["fit"].cip, [0.25, 0.5, 1], rtol=0.02)
    assert found["result"].metabolite.values.tolist() == ["glucose", "ammonium"]


if __name__ == "__main__":
    for name, figure in zip(PICTURES, execute()[1], strict=True):
        figure.savefig(PAGE.parent / name, dpi=90)
