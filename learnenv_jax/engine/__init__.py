"""Runs any circuit in any environment. It knows no particular model, and touches no file or terminal."""
