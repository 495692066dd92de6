"""Turns the pages' TeX into MathML as the site is built, so that a browser needs no script and no network."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class AsMathML(Postprocessor):
    def run(self, text: str) -> str:
        return EQUATION.sub(self._converted, text)

    @staticmethod
    def _converted(found: re.Match) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")


class Equations(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(AsMathML(md), "mathml", priority=0)
