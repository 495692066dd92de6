"""From a file or a text to SBML that is safe to hand to libSBML. No other file is ever opened on a model's word."""

import codecs
import importlib.util
import json
import re
import subprocess
import sys
from pathlib import Path
from xml.parsers import expat

from ..errors import InputError

MAX_BYTES = 10_000_000
MAX_NESTING = 100
MAX_FORMULA_ELEMENTS = 10_000
MAX_ANTIMONY_SECONDS = 20
DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'


def read_text(path: Path) -> str:
    """A model's file."""
    if not path.is_file():
        raise InputError(f"there is no file {path}: give the path of a model.")
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check its permissions.") from None
    _check_size(len(content))
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:  # Names are ASCII, so another encoding can only spoil notes.
        return content.decode("latin-1")


def is_xml(text: str) -> bool:
    return text.lstrip("\ufeff \t\r\n").startswith("<")


def as_sbml(text: str) -> str:
    """The checked SBML of a text in either language."""
    content = text.lstrip("\ufeff").encode(errors="replace")
    _check_size(len(content))
    if b"\0" in content:
        raise InputError("the model is not text, since it has a zero byte: give Antimony or SBML, not compressed.")
    _require("libsbml")
    sbml = content.decode() if is_xml(text) else _from_antimony(content.decode())
    # The text is decoded already, whatever it declares. Its lines keep their numbers.
    sbml = DECLARATION + re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", sbml)
    _XmlGuard(has_own_lines=is_xml(text)).check(sbml)
    return sbml


def _require(module: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"reading this model needs {module}, which is not installed: pip install 'learnenv_jax[sbml]'."
        )


def _check_size(num_bytes: int) -> None:
    if num_bytes > MAX_BYTES:
        raise InputError(f"the model is past the limit of {MAX_BYTES // 10**6} MB: leave out its notes, or a part.")


def _from_antimony(text: str) -> str:
    _require("antimony")
    # Under another name an import is a syntax error, and the word does no harm in a comment.
    without_imports = re.sub(r"\bimport\b", "import_", text)
    command = [sys.executable, "-P", str(Path(__file__).with_name("antimony_process.py"))]
    try:
        process = subprocess.run(
            command, input=without_imports.encode(), capture_output=True, timeout=MAX_ANTIMONY_SECONDS, check=False
        )
    except subprocess.TimeoutExpired:
        raise InputError(
            f"Antimony has not read the model within the limit of {MAX_ANTIMONY_SECONDS} s: make it smaller, "
            "or nest its modules less deeply."
        ) from None
    if process.returncode:
        last_words = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        reason = last_words[:200] or "as it does if a formula is too long or too deeply nested"
        raise InputError(f"Antimony has crashed on the model ({reason}): simplify it, or give it as SBML.")
    answer = json.loads(process.stdout.splitlines()[-1])
    if not answer["sbml"]:
        raise _antimony_error(text, " ".join(answer["error"].split()))
    return answer["sbml"]


def _antimony_error(text: str, message: str) -> InputError:
    place = re.match(r"Error in model string, line (\d+): (.*)", message)
    if place is None:
        return InputError(f"the model is not valid Antimony: {_shortened(message, 300)}")
    lines = text.split("\n")
    line_number = max(1, min(int(place[1]), len(lines)))
    problem = place[2]
    # The library notices this one only after the line has ended.
    if unknown := re.match(r"'(\w+)' was used as a function", problem):
        line_number = first_line_with(unknown[1], text) or line_number
    line = lines[line_number - 1].strip()
    if re.search(r"\bimport\b[^#]*[\"`]", line):
        return InputError(f"line {line_number} has an import, which is never followed: paste that model in instead.")
    return InputError(
        f"line {line_number} ({_shortened(line, 60)!r}) is not valid Antimony: {_shortened(problem, 300)}"
    )


def first_line_with(name: str, text: str) -> int | None:
    """Where Antimony first uses a name, for a message."""
    for line_number, line in enumerate(text.split("\n"), 1):
        if name in re.findall(r"\w+", re.split("#|//", line)[0]):
            return line_number
    return None


def _shortened(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length // 2]} ... {text[-length // 2 :]}"


class _XmlGuard:
    """Refuses what would make libSBML read other files, overflow its stack, or leave a part of the model out."""

    def __init__(self, *, has_own_lines: bool) -> None:
        self.has_own_lines = has_own_lines
        self.depth = 0
        self.formula_elements: int | None = None
        self.formula_depth = 0
        self.parser = expat.ParserCreate()
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end

    def check(self, sbml: str) -> None:
        try:
            self.parser.Parse(sbml, True)
        except expat.ExpatError as error:
            raise InputError(f"line {error.lineno} is not valid XML: {expat.ErrorString(error.code)}.") from None

    def _refusal(self, problem: str) -> InputError:
        place = f"line {self.parser.CurrentLineNumber}" if self.has_own_lines else "the model"
        return InputError(f"{place} {problem}.")

    def _doctype(self, *_: object) -> None:
        raise self._refusal("has a DOCTYPE, whose entities are never followed: remove it")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        element = tag.rpartition(":")[2]
        self.depth += 1
        if self.depth == 1:
            self._check_root(element, attributes)
        if self.depth > MAX_NESTING:
            raise self._refusal(f"is nested past the limit of {MAX_NESTING} levels: name its parts with rules")
        if element == "externalModelDefinition" or tag == "xi:include":
            raise self._refusal(f"has an import, <{tag}>, which is never followed: flatten the model into one file")
        if self.formula_elements is not None:
            self.formula_elements += 1
            if self.formula_elements > MAX_FORMULA_ELEMENTS:
                raise self._refusal(
                    f"has a formula past the limit of {MAX_FORMULA_ELEMENTS:,} elements: name its parts with rules"
                )
        elif element == "math":
            self.formula_elements, self.formula_depth = 0, self.depth

    def _end(self, tag: str) -> None:
        if self.formula_elements is not None and self.depth == self.formula_depth:
            self.formula_elements = None
        self.depth -= 1

    def _check_root(self, element: str, attributes: dict[str, str]) -> None:
        if element != "sbml":
            raise self._refusal(f"begins with <{element[:40]}>, not <sbml>: give an SBML file")
        for name, value in attributes.items():
            package, _, attribute = name.rpartition(":")
            if attribute == "required" and value.strip() in ("true", "1"):
                raise self._refusal(
                    f"requires the SBML package {package!r}, which is not covered: export the model as SBML core"
                )
