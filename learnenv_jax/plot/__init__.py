"""Pictures of results. `overview`, `frontier` and `demand` make whole figures. The others draw on axes."""

from ..results.means import interval
from .demand import demand
from .figures import overview
from .fits import fit_history
from .frontier import frontier
from .lines import curves
from .maps import heatmap
from .style import COLOURS
from .time_series import series

__all__ = ["COLOURS", "curves", "demand", "fit_history", "frontier", "heatmap", "interval", "overview", "series"]
