"""Runs the examples of the manual's pages. `python -m tests.manual.pages PAGE...` redraws their pictures."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from matplotlib.figure import Figure

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
NUMBER = r"([-+]?\d+(?:\.\d+)?(?:e-?\d+)?)"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pictures(page):
    """Those that its examples draw, in their order."""
    return re.findall(rf"!\[.*\]\((figures/{page.stem}-\d+\.png)\)", page.read_text())


class Examples:
    """Runs a page's examples, and keeps what they define, print and draw. Their files go to the current folder."""

    def __init__(self, page):
        self.path = page
        self._outcomes = {}
        scope = {"__name__": __name__}
        with mock.patch.object(Figure, "__init__", autospec=True, side_effect=Figure.__init__) as made:
            for block in blocks(page, "python"):
                scope["print"] = printing = mock.Mock(side_effect=print)
                exec(block, scope)
                printed = [value for call in printing.call_args_list for value in call.args]
                self._outcomes[block] = SimpleNamespace(**scope, printed=printed)
        self.figures = [call.args[0] for call in made.call_args_list]

    def after(self, code):
        """The variables after the one example that contains `code`, and in `printed` the values that it printed."""
        found = [outcome for block, outcome in self._outcomes.items() if code in block]
        assert len(found) == 1, f"{len(found)} examples of {self.path.name} contain {code!r}"
        return found[0]

    def stated(self, phrase):
        """The number that the page has at the {} of `phrase`, or a list if there are several."""
        text = " ".join(self.path.read_text().replace("−", "-").split())
        found = re.search(NUMBER.join(map(re.escape, phrase.split("{}"))), text)
        assert found, f"{self.path.name} does not say {phrase!r}"
        numbers = [float(number) for number in found.groups()]
        return numbers[0] if len(numbers) == 1 else numbers


if __name__ == "__main__":
    for stem in sys.argv[1:]:
        page = DOCS / f"{stem}.md"
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            figures = Examples(page).figures
        for name, figure in zip(pictures(page), figures, strict=True):
            figure.savefig(DOCS / name, dpi=90)
