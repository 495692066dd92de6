"""What has the learning circuit learned? Its Bode plot along the demand's two directions, before and after training.

The untrained circuit has only known fluctuations that are too weak to learn from, and is measured in those. SEPI and
the optimal controller are tuned to spend the trained circuit's control input power. All run in continuous time.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import Claim

BEFORE, AFTER, OPTIMAL, SEPI = "before training", "after training", "optimal", "SEPI"
KEPT = ["status", *(f"{name}_along{ending}" for name in ("gain", "phase") for ending in ("", "_se"))]


def simulate(quick: bool) -> xr.Dataset:
    five, environment = le.LearningCircuit(le.ring(5)), le.OrnsteinUhlenbeck(gamma=0.05)
    frequencies = np.geomspace(0.5, 128, 9 if quick else 17)
    cip = le.theory.mean_field(five, environment, solver="heun").cip.item()
    cases = {
        BEFORE: (five, environment.replace(gamma=1e-5)),
        AFTER: (five, environment),
        OPTIMAL: (_spending(cip, le.OptimalController(), "rho", np.geomspace(1e2, 1e5, 60), environment), environment),
        SEPI: (_spending(cip, le.SEPI(), "tau", np.geomspace(0.01, 0.3, 60), environment), environment),
    }
    options: dict = {"solver": "heun", "start": "settled", "realizations": 1 if quick else 4}
    parts = [le.frequency_response(*case, frequencies, **options) for case in cases.values()]
    kept = [part[[*KEPT, "theory_gain_along", "theory_phase_along"]] for part in parts]
    return xr.concat(kept, xr.DataArray(list(cases), dims="circuit", name="circuit")).assign_attrs(cip=cip)


def _spending(
    cip: float, circuit: le.Circuit, name: str, values: np.ndarray, environment: le.Environment
) -> le.Circuit:
    """The circuit with the value of this parameter at which its CIP is as given. CIP must fall along the values."""
    cips = le.theory.linear_noise(circuit, environment, {name: values}).cip.values
    return circuit.replace(**{name: np.exp(np.interp(-np.log(cip), -np.log(cips), np.log(values)))})


def draw(data: xr.Dataset) -> Figure:
    return le.plot.overview(data)


def claims(data: xr.Dataset) -> list[Claim]:
    gains = le.means(data).gain_along
    # Far above its corner a first-order loop has the gain rate/ω.
    fastest = float(data.frequency[-1])
    rates = fastest / np.sqrt(gains.sel(frequency=fastest) ** -2 - 1)
    soft, stiff = (rates.sel(direction=name).to_series() for name in ("soft", "stiff"))
    ratio = soft / stiff
    trained = {"circuit": AFTER, "direction": "soft"}
    miss = abs(gains.sel(trained) / data.theory_gain_along.sel(trained) - 1).max().item()
    at_low = gains.isel(frequency=0).sel(direction="soft").to_series()
    return [
        Claim(
            "Training makes the loop over ten times quicker along the large fluctuations",
            f"its rate rises from {soft[BEFORE]:.2g} to {soft[AFTER]:.3g}, and SEPI's is {soft[SEPI]:.3g}",
            soft[AFTER] > 10 * soft[BEFORE],
        ),
        Claim(
            "It learns to favour them, as the optimal controller does",
            f"soft over stiff is {ratio[AFTER]:.2g}, "
            f"against {ratio[OPTIMAL]:.2g} for the optimum and {ratio[SEPI]:.2g} for SEPI",
            ratio[AFTER] > 2 * ratio[SEPI],
        ),
        Claim(
            "Like the optimal controller, it follows slow changes only in part",
            f"at ω = {float(data.frequency[0]):g} its gain is {at_low[AFTER]:.2f}, "
            f"and the optimal one {at_low[OPTIMAL]:.2f}",
            at_low[AFTER] < 0.9,
        ),
        Claim(
            "Along the large fluctuations it is the linear loop of the mean-field theory",
            f"the gains differ by at most {miss:.1%}",
            miss < 0.05,
        ),
    ]
