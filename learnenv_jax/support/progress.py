"""Progress bars that stay out of logs and pipes."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(total: int | None, unit: str, shown: bool | None, done: int = 0) -> Any:
    """With `shown` None, the bar appears in a terminal or a notebook only."""
    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    scaled = (total or 0) > 1000
    return tqdm(total=total, initial=done, unit=unit, unit_scale=scaled, disable=not shown, leave=False, delay=0.3)
