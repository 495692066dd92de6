"""From the models to one step of a system. Each solver has a file, and `base.py` says what it must do."""
