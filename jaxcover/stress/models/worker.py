"""Call functions in another process, which can be ended if native code never returns."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any


class Worker:
    """Starts its process when first needed, and again after one has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        atexit.register(self._end)

    def call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's result or exception, or a ChildProcessError if it crashes or hangs."""
        if self._process is None:
            start = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import serve; serve()"
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self._process = subprocess.Popen(
                [sys.executable, "-c", start], stderr=subprocess.DEVNULL, **pipes
            )
            self._exchange(os.getpid, ())  # so that its imports do not count against the limit
        alarm = threading.Timer(seconds, self._process.kill)
        alarm.start()
        try:
            result = self._exchange(function, arguments)
        finally:
            alarm.cancel()
        if isinstance(result, Exception):
            raise result
        return result

    def _exchange(self, *request: Any) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except BaseException as error:  # after Ctrl-C too, since its answer would come out of turn
            self._end()
            if isinstance(error, EOFError | BrokenPipeError):
                raise ChildProcessError("it crashed, or did not return") from None
            raise

    def _end(self) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()
            self._process = None


def serve() -> None:
    """The other process. Whatever the functions print goes to stderr, away from the answers."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while True:
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            result = function(*arguments)
        except Exception as error:
            result = error
        pickle.dump(result, answers)
        answers.flush()
