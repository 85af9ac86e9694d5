"""Call functions in a child process, so that native code which crashes or hangs cannot hurt us.

HiGHS's MILP solver runs in such a process, and so do the solves of our randomised stress test. The
child is a fresh interpreter and no fork, so this is safe while threads run, and inside the workers
of a pool.

The parent writes a pickled request to the child's stdin: a function and its arguments. The child
answers on its stdout with any number of progress messages, and then one result or one error. Each
message is a pair of a kind, `_PROGRESS`, `_RESULT` or `_ERROR`, and a value. Only this module's own
pickles travel through the pipes.

A `Worker` is the parent's handle on one child, `_process`. It starts the child when it is first
needed, and again after it has died. `_kill_child` is a finalizer, which also runs when the worker
is collected or the parent exits.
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

# The kinds of message from the child.
_PROGRESS = "progress"
_RESULT = "result"
_ERROR = "error"


class Worker:
    """A child process that starts when it is first needed, and again after it has died.

    It serves one thread at a time. It ends with this object, or with the parent process.

    Args:
        modules: what the child imports when it starts, which counts against no call's time limit.
    """

    def __init__(self, *modules: str) -> None:
        """Store the modules that the child will import when it starts, but start no child yet."""
        self._modules = modules
        self._process: subprocess.Popen[bytes] | None = None
        self._parent_pid = os.getpid()

    def start(self) -> None:
        """Make sure that a child is ready, or raise an OSError."""
        if self._parent_pid != os.getpid():  # we are a fork, and the old child is not ours
            self._process = None
            self._parent_pid = os.getpid()
        if self._process is not None and self._process.poll() is None:
            return
        self._stop()
        paths = [path for path in sys.path if isinstance(path, str)]
        imports = ", ".join([__name__, *self._modules])
        # The child takes our import path, imports this module and the caller's `_modules`, and then
        # answers requests in `serve`.
        program = f"import sys; sys.path[:] = {paths!r}; import {imports}; {__name__}.serve()"
        self._process = subprocess.Popen(
            [sys.executable, "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C on a terminal is for the parent to answer
        )
        self._kill_child = weakref.finalize(self, _kill, self._process, self._parent_pid)
        self._exchange(os.getpid, (), on_progress=None)  # wait until its imports are done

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
        """Send one request to the running child, pass on its progress, and return its result.

        If the exchange breaks off, the child is killed, so that the next call starts a new one.
        """
        process = self._process
        assert process and process.stdin and process.stdout
        try:
            reports_progress = on_progress is not None
            _write(process.stdin, (function, arguments, reports_progress))
            kind, value = pickle.load(process.stdout)
            while on_progress and kind == _PROGRESS:
                on_progress(value)
                kind, value = pickle.load(process.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            self._stop()
            raise ChildProcessError("it crashed, or did not return") from None
        except BaseException:  # after Ctrl-C, the next call would get this one's answer
            self._stop()
            raise
        if kind == _ERROR:
            raise value
        return value

    def _stop(self) -> None:
        """Kill the child, if there is one, and forget it.

        The next call then starts a new one, with nothing left in its pipes from an earlier request.
        """
        if self._process is not None:
            self._kill_child()
            self._process = None


def _kill(process: "subprocess.Popen[bytes]", parent_pid: int) -> None:
    """Kill a child and close its pipes, unless we are only a fork of the parent that owns it.

    A fork inherits the finalizer that calls this, and must not end its parent's child when it
    exits. `parent_pid` is the process that started the child.
    """
    if os.getpid() != parent_pid:
        return
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):  # half of a request may be left to flush
            pipe.close()


def _write(pipe: IO[bytes], message: Any) -> None:
    """Send a message to the other process, as one pickle."""
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def serve() -> None:
    """Answer the parent's requests for ever. This is the child's main program.

    What the functions print is redirected to stderr, so that it cannot corrupt the answers, which
    go to the original stdout.
    """
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_read_requests, args=(requests,), daemon=True).start()

    def send(kind: str, value: Any) -> None:
        """Send the parent one message: progress, a result or an error."""
        _write(answers, (kind, value))

    while True:
        function, arguments, reports_progress = requests.get()
        if reports_progress:
            # The function gets a last argument, which it calls to send progress to the parent.
            arguments = (*arguments, functools.partial(send, _PROGRESS))
        try:
            send(_RESULT, function(*arguments))
        except Exception as error:
            send(_ERROR, error)


def _read_requests(requests: "queue.SimpleQueue[Any]") -> None:
    """Queue the requests from stdin, and end the child process when the parent closes that pipe.

    This has a thread of its own, so that even a busy child ends when its parent has gone.
    """
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)
