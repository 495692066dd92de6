"""Results in float64, without simulation. They leave out the clipping of the demand at 0.01.

`mean_field` and `linear_noise` take a grid, as `sweep` does. The others accept numbers, arrays and DataArrays, and
broadcast them. The coordinates of a DataArray (gamma, alpha, dt and so on) take the place of the models' own values.
"""

from .control import best_independent, ceiling, optimal_policy, sepi_prediction
from .modes import stationary_covariance
from .prediction import linear_noise, mean_field
from .settled import settled_states as settled_states
from .static import lyapunov_function, static_fixed_point
from .threshold import growth_rate, learning_threshold

__all__ = [
    "best_independent",
    "ceiling",
    "growth_rate",
    "learning_threshold",
    "linear_noise",
    "lyapunov_function",
    "mean_field",
    "optimal_policy",
    "sepi_prediction",
    "static_fixed_point",
    "stationary_covariance",
]
