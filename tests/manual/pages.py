"""Runs the examples of the manual's pages. `python -m tests.manual.pages PAGE...` redraws their pictures."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

from matplotlib.figure import Figure

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pictures(page):
    """Those that its examples draw, in their order."""
    return re.findall(rf"!\[.*\]\((figures/{page.stem}-\d+\.png)\)", page.read_text())


def execute(page):
    """The examples' variables, and the figures that they drew."""
    scope = {"__name__": __name__}
    watching = mock.patch.object(Figure, "__init__", autospec=True, side_effect=Figure.__init__)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), watching as made:
        exec("\n".join(blocks(page, "python")), scope)
    return scope, [call.args[0] for call in made.call_args_list]


if __name__ == "__main__":
    for stem in sys.argv[1:]:
        page = DOCS / f"{stem}.md"
        for name, figure in zip(pictures(page), execute(page)[1], strict=True):
            figure.savefig(DOCS / name, dpi=90)
