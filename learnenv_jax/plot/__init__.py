"""Pictures of results. `overview` and `demand` make whole figures. The others draw on `ax`, or on new axes."""

from ..results.means import interval
from .demand import demand
from .figures import overview
from .fits import fit_history
from .lines import curves
from .maps import heatmap
from .style import COLOURS
from .time_series import series

__all__ = ["COLOURS", "curves", "demand", "fit_history", "heatmap", "interval", "overview", "series"]
