"""Listens to a narrow band of frequencies as a run goes, so that nothing has to be recorded.

Each signal's change from step to step passes three equal resonators, whose gain falls as the cube of the distance
from the band. The products of what comes out are averaged like any observable. Each frequency has a lane of its own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.observables import Now, WithMemory
from ..environments.base import Environment
from ..model import parameter

FREQUENCY, SPAN = "probe_frequency", "probe_span"
STAGES = 3
WIDEST = 0.15
# A flat spectrum leaves this much more power after two resonators than after three.
FLAT_RATIO = 4 / 3


def relative_width(frequency: Any, span: Any, xp: Any = np) -> Any:
    """The band's half width over its frequency. It smooths a power law by well under the error of a run this long."""
    return xp.minimum(WIDEST, 0.5 * (frequency * span) ** -0.2)


def with_probe(environment: Environment, span: float) -> Environment:
    """The same environment with two more parameters, which only a `Band` reads."""
    probed: Any = object.__new__(_probed_class(type(environment)))
    vars(probed).update(vars(environment), **{FREQUENCY: 1.0, SPAN: span})
    return probed


@functools.cache
def _probed_class(cls: type) -> type:
    annotations = {"_": dataclasses.KW_ONLY, FREQUENCY: float, SPAN: float}
    fields = {FREQUENCY: parameter(1.0), SPAN: parameter(1.0)}
    return type(cls.__name__, (cls,), {"__annotations__": annotations, "__module__": cls.__module__, **fields})


@dataclasses.dataclass(frozen=True)
class Band(WithMemory):
    """Its value is `products` of what leaves the last resonator and the one before, in units of a spectrum.

    Attributes:
        signals: from the moment to one vector, of `signals_a_metabolite` times as many numbers as metabolites.
        products: takes two arrays [real or imaginary part][signal].
    """

    signals: Callable[[Now], Array]
    signals_a_metabolite: int
    products: Callable[[Array, Array], Array]

    def first_memory(self, metabolites: int) -> dict[str, Any]:
        count = self.signals_a_metabolite * metabolites
        return {"has_begun": 0.0, "last": np.zeros(count), "resonators": [np.zeros((2, count))] * STAGES}

    def __call__(self, now: Now, memory: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
        frequency, span = getattr(now.environment, FREQUENCY), getattr(now.environment, SPAN)
        width = frequency * relative_width(frequency, span, jnp)
        angle, lost = frequency * now.dt, -jnp.expm1(-width * now.dt)
        # A step multiplies by exp((iω - width)·dt), which is 1 plus these two parts.
        along, across = -lost - (1 - lost) * 2 * jnp.sin(angle / 2) ** 2, (1 - lost) * jnp.sin(angle)
        # It undoes the differences' gain, and the band's share of all frequencies.
        scale = lost / (2 * jnp.sin(angle / 2) * jnp.sqrt(3 * width / 16))

        signals, resonators = self.signals(now), memory["resonators"]
        fed = (signals - memory["last"]) * (memory["has_begun"] * scale)
        following = []
        for stage, (real, imaginary) in enumerate(resonators):
            change = jnp.stack([along * real - across * imaginary, along * imaginary + across * real])
            change = change + lost * resonators[stage - 1] if stage else change.at[0].add(fed)
            following.append(resonators[stage] + change)
        next_memory = {"has_begun": jnp.ones_like(memory["has_begun"]), "last": signals, "resonators": following}
        return self.products(resonators[-1], resonators[-2]), next_memory
