"""How glibc treats freed memory in a Dask worker. Elsewhere these functions do nothing."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import os

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def keep_small_buffers() -> None:
    """Let the process reuse freed buffers of up to 4 MiB, if it runs with Dask's default setting.

    That setting hands everything over 128 KiB straight back to the system. Each Fourier transform then
    faults its scratch pages in again, which costs a sweep a fifth of its speed. Blocks are still handed back.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536" and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        with contextlib.suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 2**22)
            ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, 2**23)


def release() -> None:
    """Hand all freed memory back. Compiling a kernel leaves tens of megabytes of it."""
    gc.collect()
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
