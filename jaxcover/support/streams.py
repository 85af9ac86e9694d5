"""Keep what C libraries print out of our output.

A library such as SCIP writes straight to a file descriptor, whatever `sys.stdout` is set to. So
the descriptor itself is pointed at the null device for a while.
"""

import contextlib
import ctypes
import os
from collections.abc import Iterator


@contextlib.contextmanager
def silenced(descriptor: int) -> Iterator[None]:
    """Discard whatever is written to this file descriptor within the block.

    That affects every thread, so only the `jaxcover` command, which owns its process, may pass 1
    (stdout) or 2 (stderr).
    """
    _flush_c_streams()
    with open(os.devnull, "wb") as null_device:
        original = os.dup(descriptor)
        os.dup2(null_device.fileno(), descriptor)
        try:
            yield
        finally:
            _flush_c_streams()
            os.dup2(original, descriptor)
            os.close(original)


def _flush_c_streams() -> None:
    """Flush C's stdio buffers, so that their text is written before a descriptor is redirected."""
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)
