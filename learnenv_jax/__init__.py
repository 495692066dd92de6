"""Fast, differentiable simulation of regulatory circuits that learn the statistics of their environment.

After Landmann, Holmes and Tikhonov, eLife 10:e67455 (2021).
"""

import lazy_loader

from .cache import sources as _sources  # noqa: F401  (It notes the state of the files before others are imported.)

# The public names are listed in __init__.pyi. Each loads on first use, so `learnenv --help` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
