"""Where the cache notes that a kernel has passed its trial. A failure may not last, so none is noted."""

from typing import Any

from ..cache.store import Entry
from ..compiler.digest import digest
from ..compiler.loop import Loop

PASSED = b"passed"


def verdict_entry(kernel: str, loop: Loop, device: Any) -> Entry:
    """As within a process, one trial stands for all values of the loop's parameters."""
    driver = getattr(getattr(device, "client", None), "platform_version", None)
    return Entry("verdict", kernel, _loop_digest(loop), device.device_kind, driver)


def _loop_digest(loop: Loop) -> str:
    """Of all that a kernel is made from."""
    feed = loop.feed._replace(retraced=None)
    forward_loop = loop.feed.retraced and _loop_digest(loop.feed.retraced)
    return digest([loop.traced], loop.layout.example, feed, forward_loop)
