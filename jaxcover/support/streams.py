"""Keep what C libraries print out of our output."""

import contextlib
import ctypes
import os
import sys
import tempfile
from collections.abc import Iterator
from typing import IO


@contextlib.contextmanager
def captured(descriptor: int) -> Iterator[IO[bytes]]:
    """Collect what C code writes to this file descriptor."""
    for stream in (sys.stdout, sys.stderr):
        stream.flush()
    with tempfile.TemporaryFile() as sink:
        original = os.dup(descriptor)
        os.dup2(sink.fileno(), descriptor)
        try:
            yield sink
        finally:
            if os.name == "posix":
                ctypes.CDLL(None).fflush(None)
            os.dup2(original, descriptor)
            os.close(original)
