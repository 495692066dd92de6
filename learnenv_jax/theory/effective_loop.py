"""The linear loop that a learning circuit amounts to in the mean-field theory, once it has learned."""

import numpy as np

from .coverage import NotCoveredError
from .learning import learning_model, settle
from .linear_system import LinearSystem
from .outcome import Convergence
from .points import Points


def effective_loops(points: Points) -> list[LinearSystem]:
    """Each regulator responds in proportion to its activity, and to the share of the time for which it is driven.

    The state is P and then the demand's modes. What the rectifier adds to P at other frequencies is left out.
    """
    model = learning_model(points)
    if points.values("circuit", "copies") is not None:
        raise NotCoveredError("the mean-field theory does not cover molecular noise (copies)")
    activity, share, outcome = settle(model)
    if (outcome != Convergence.SETTLED).any():
        raise NotCoveredError("the mean-field theory finds no settled state")
    weighted = model.sigma * (model.leverage(activity) * share / model.tau)[..., None]
    feedback = weighted.mT @ model.sigma * ((1 + model.variance()) / model.mean)[:, None]
    leak = np.zeros_like(model.kappa) if model.self_activation else model.kappa / model.tau

    loops = []
    for point, (decay, dt) in enumerate(zip(model.decay, model.dt[:, 0], strict=True)):
        identity, to_demand = np.eye(len(decay)), model.mean[point, :, None] * model.amplitude[point]
        slopes = np.block(
            [
                [-feedback[point] - leak[point] * identity, model.set_point[point] * feedback[point] @ to_demand],
                [0 * identity, -np.diag(decay) / dt],
            ]
        )
        noise = np.vstack([0 * identity, np.diag(np.sqrt(decay * (2 - decay) / dt))])
        readouts = np.hstack([0 * identity, to_demand]), np.hstack([identity, 0 * identity])
        loops.append(LinearSystem(slopes, noise, *readouts, dt))
    return loops
