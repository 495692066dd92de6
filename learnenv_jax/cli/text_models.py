"""Circuits from files of SBML or Antimony, named on the command line."""

from pathlib import Path

from ..reactions.circuit import Reactions, naming_the_file, parameter_defaults
from ..reactions.source import read_text
from .choices import Choices
from .values import values

SUFFIXES = (".xml", ".sbml", ".ant", ".antimony", ".txt")
ROLES = ("production", "demand")


def is_model_file(word: str) -> bool:
    return word.lower().endswith(SUFFIXES)


def text_model(word: str, chosen: Choices) -> tuple[str, Reactions]:
    """The file's label and its circuit. Names for several metabolites have commas between them."""
    path = Path(word).expanduser()
    text = read_text(path)
    production, demand = (chosen.texts.get(role, "").replace(",", " ").split() for role in ROLES)
    chosen.setting_names.update(ROLES)
    with naming_the_file(word):
        # A parameter that the file leaves open needs a value now. The rest are set later, as for any circuit.
        first_values = {}
        for name, default in parameter_defaults(text, production, demand).items():
            typed = chosen.epochs | chosen.texts
            given = typed.get(f"circuit.{name}", typed.get(name))
            if default is None and given is not None:
                first_values[name] = values(name, given)[0]
        return path.stem, Reactions(text, production, demand, **first_values)
