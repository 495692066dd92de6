"""Circuits from the text of a model, in Antimony or SBML."""
