"""NVIDIA's driver, which compiles the PTX kernel for the card that it has."""

import ctypes
import sys

LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"


def library() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(LIBRARY)
    except OSError:
        return None


def version() -> int | None:
    """The newest CUDA that the driver supports, such as 12090 for 12.9."""
    driver = library()
    number = ctypes.c_int()
    if driver is None or driver.cuDriverGetVersion(ctypes.byref(number)) != 0:
        return None
    return number.value
