"""Call functions in a child process, so that native code which crashes or hangs cannot hurt us.

HiGHS's MILP solver runs in such a process, and so do the solves of the stress test. The child is
a fresh interpreter and no fork, so this is safe beside threads and inside the workers of a pool.
Only this module's own pickles travel through the pipes.
"""

import contextlib
import functools
import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from typing import IO, Any

_PROGRESS, _RESULT, _ERROR = "progress", "result", "error"  # the kinds of message from the child
_HAS_DIED = "it crashed, or did not return"


class Worker:
    """A child process that starts when it is first needed, and again after it has died.

    It serves one thread at a time. It ends with this object, or with the parent process.

    Args:
        modules: what the child imports when it starts, which counts against no call's time limit.
    """

    def __init__(self, *modules: str) -> None:
        self._modules = modules
        self._process: subprocess.Popen[bytes] | None = None
        self._parent = os.getpid()

    def start(self) -> None:
        """Make sure that a child is ready, or raise an OSError."""
        if self._parent != os.getpid():  # after a fork, the old child still belongs to the parent
            self._process = None
            self._parent = os.getpid()
        if self._process is not None and self._process.poll() is None:
            return
        self._stop()
        paths = [path for path in sys.path if isinstance(path, str)]
        imports = ", ".join([__name__, *self._modules])
        program = f"import sys; sys.path[:] = {paths!r}; import {imports}; {__name__}.serve()"
        self._process = subprocess.Popen(
            [sys.executable, "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C on a terminal is for the parent to answer
        )
        self._kill = weakref.finalize(self, _kill, self._process, self._parent)
        self._exchange(os.getpid, (), None)

    def call(
        self,
        seconds: float,
        function: Callable[..., Any],
        *arguments: Any,
        on_progress: Callable[[Any], None] | None = None,
    ) -> Any:
        """Return the result of `function(*arguments)` in the child, or raise its exception.

        Args:
            seconds: after this time the child is killed.
            on_progress: if this is given, the function gets a last argument `report`, and each
                `report(value)` in the child becomes `on_progress(value)` here.

        Raises:
            ChildProcessError: the child crashed, or was killed for taking too long.
        """
        self.start()
        assert self._process is not None
        alarm = threading.Timer(min(seconds, threading.TIMEOUT_MAX), self._process.kill)
        alarm.daemon = True
        if seconds < math.inf:
            alarm.start()
        try:
            return self._exchange(function, arguments, on_progress)
        finally:
            alarm.cancel()

    def _exchange(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        on_progress: Callable[[Any], None] | None,
    ) -> Any:
        process = self._process
        assert process and process.stdin and process.stdout
        try:
            _write(process.stdin, (function, arguments, on_progress is not None))
            kind, value = pickle.load(process.stdout)
            while on_progress and kind == _PROGRESS:
                on_progress(value)
                kind, value = pickle.load(process.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            self._stop()
            raise ChildProcessError(_HAS_DIED) from None
        except BaseException:  # after Ctrl-C, the answer would come out of turn
            self._stop()
            raise
        if kind == _ERROR:
            raise value
        return value

    def _stop(self) -> None:
        if self._process is not None:
            self._kill()
            self._process = None


def _kill(process: "subprocess.Popen[bytes]", parent: int) -> None:
    if os.getpid() != parent:
        return
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):  # half of a request may be left to flush
            pipe.close()


def _write(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def serve() -> None:
    """Answer the parent's requests, in the child. What the functions print goes to stderr."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_read_requests, args=(requests,), daemon=True).start()

    def send(kind: str, value: Any) -> None:
        _write(answers, (kind, value))

    while True:
        function, arguments, reports_progress = requests.get()
        if reports_progress:
            arguments = (*arguments, functools.partial(send, _PROGRESS))
        try:
            send(_RESULT, function(*arguments))
        except Exception as error:
            send(_ERROR, error)


def _read_requests(requests: "queue.SimpleQueue[Any]") -> None:
    """Read on a thread of its own, so that even a busy child ends when its parent has gone."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)
