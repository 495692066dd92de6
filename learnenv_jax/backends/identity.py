"""How the cache knows a loop again in another process."""

import functools
from typing import Any

from ..cache.names import name_of
from ..cache.store import Entry
from ..compiler.digest import digest
from ..compiler.layout import StateLayout
from ..compiler.loop import Loop
from . import nvidia_driver


def verdict_entry(kernel: str, loop: Loop, device: Any) -> Entry:
    """The place for the verdict of a trial. As within a process, one stands for all values of the parameters."""
    toolkit = getattr(getattr(device, "client", None), "platform_version", None)
    driver = nvidia_driver.version() if kernel == "ptx" else None
    return Entry("verdict", kernel, _step_digest(loop), device.device_kind, toolkit, driver)


name_of.register(StateLayout, repr)


@name_of.register
def _name_of_loop(loop: Loop) -> str:
    return f"Loop({_step_digest(loop)}, {name_of(loop.start)})"


@functools.lru_cache(maxsize=256)
def _step_digest(loop: Loop) -> str:
    """Of all that a kernel is made from."""
    feed = loop.feed._replace(retraced=None)
    forward_loop = loop.feed.retraced and _step_digest(loop.feed.retraced)
    return digest([loop.traced], loop.layout.example, loop.layout.of_environment, feed, forward_loop)
