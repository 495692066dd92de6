"""What could a circuit learn from a real record?

The two demands are the daily highest and lowest temperatures in Seattle from 2012 to 2015, each with a mean of 1
and an sd of 0.2. They were measured by the US National Oceanic and Atmospheric Administration (NOAA), are in the
public domain, and come with the package `vega_datasets`.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import learnenv_jax as le

from ..common import COLOURS, Claim, mean, panels, rings

CREDIT = "Seattle, 2012-2015. Data: NOAA (public domain), from vega_datasets"
# The CIPs match to 2%, so a smaller lead in performance shows nothing.
TIE = 0.02


def simulate(quick: bool) -> xr.Dataset:
    try:
        from vega_datasets import local_data
    except ImportError:
        raise le.InputError("the weather record comes with another package: pip install vega-datasets.") from None
    path = local_data.seattle_weather.filepath
    record = le.read_demand(path, ["temp_max", "temp_min"], spread=0.2, repeats=100 if quick else None)
    data = le.sweep(rings(4, 5), record, {"kappa": np.geomspace(0.012, 0.05, 8)}, ceiling=True)
    # SEPI forgets within a pass or two.
    short = le.Recorded(record.series, record.interval, repeats=5)
    sepi = le.sweep(le.SEPI(), short, {"tau": np.geomspace(3, 0.003, 16)}).isel(realization=0)
    rival = {f"sepi_{name}": ("sepi_tau", sepi[name].values) for name in ("performance", "cip")}
    matched = le.match(le.SEPI(), short, float(mean(data, "cip", circuit="5 regulators")[0]))
    data = data.assign(rival).assign(matched_sepi=float(matched.performance))
    return data.assign_coords(sepi_tau=sepi.tau.values).assign_attrs(credit=CREDIT)


def main_direction(samples: np.ndarray) -> float:
    x, y = np.linalg.eigh(np.cov(samples.T))[1][:, -1]
    return float(np.degrees(np.arctan(y / x)))


def draw(data: xr.Dataset) -> Figure:
    figure, (cloud, performance) = panels(1, 2, (8.6, 3.6), width_ratios=[2, 3])
    cloud.plot(*data.series.values.T, ".", color="0.6", markersize=2)
    angle = float(mean(data, "learned_angle", circuit="5 regulators")[0])
    ends = 1 + np.outer([-0.7, 0.7], [np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    cloud.plot(*ends.T, color=COLOURS[1])
    cloud.set(xlabel="daily high, as a demand", ylabel="daily low, as a demand", aspect="equal")
    cloud.set_title(f"five regulators learn {angle:.0f}°")
    performance.plot(data.sepi_cip, data.sepi_performance, color=COLOURS[2], label="SEPI, τ from 3 to 0.003")
    performance.set(xscale="log", title="κ from 0.05 to 0.012")
    le.plot.curves(data, x="cip", ax=performance)
    figure.supxlabel(CREDIT, fontsize="small", color="0.4")
    return figure


def claims(data: xr.Dataset) -> list[Claim]:
    five = data.sel(circuit="5 regulators").isel(kappa=0, realization=0)
    own, angle, ceiling = (float(five[name]) for name in ("performance", "learned_angle", "ceiling"))
    slow, direction = float(data.sepi_performance[0]), main_direction(data.series.values)
    matched = float(data.matched_sepi)
    return [
        Claim(
            "Five regulators learn the direction of Seattle's temperatures",
            f"they learn {angle:.0f}°, and the record's main direction is {direction:.0f}°",
            abs(angle - direction) < 5,
        ),
        Claim("On that record they beat a SEPI of the same τ", f"{own:.3f} against {slow:.3f}", own > slow),
        Claim("They beat a SEPI of the same CIP", f"{own:.4f} against {matched:.4f}", own > (1 - TIE) * matched),
        Claim("The fitted model's ceiling bounds them", f"{own:.3f} against {ceiling:.3f}", own < ceiling),
    ]
