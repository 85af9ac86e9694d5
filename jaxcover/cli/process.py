"""Run the `jaxcover` command as a process, which ends within 2 s of Ctrl-C whatever it is doing.

Python handles a signal only in the main thread, and only between two bytecodes, so a long call into
HiGHS, SCIP or XLA would delay it. Ctrl-C is therefore handled twice:

- The usual handler raises KeyboardInterrupt, so that the command can report what it has so far.
- A watchdog thread hears of the signal through Python's wakeup socket, even while the main thread
  is in native code, and starts a countdown. If the process is still there after a while, it gets a
  second KeyboardInterrupt, and shortly after that it is ended outright.

`_on_ctrl_c` is the usual handler, and sets `was_interrupted`. Only the command does this, through
`run`. The library leaves signals and streams alone.
"""

import _thread
import contextlib
import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from importlib.machinery import ExtensionFileLoader
from types import FrameType
from typing import NoReturn

from jaxcover.cli.terminal import EXIT_INTERRUPTED, STDERR_DESCRIPTOR, print_note

_SECONDS_TO_REPORT = 1.4
_SECONDS_TO_CLEAN_UP = 0.3
_POLLING_SECONDS = 0.05
_RETRY_SECONDS = 0.02
_HIGHS_THREAD_PREFIX = "jaxcover-highs"

was_interrupted = False
"""Whether our handler has seen Ctrl-C, even if its KeyboardInterrupt was swallowed."""


def run(command: Callable[[], int]) -> NoReturn:
    """Run a command, and exit the process with the status that it returns, or 130 after Ctrl-C.

    Any of stdin, stdout and stderr that is closed is first opened on the null device, and the
    handling of Ctrl-C is installed.
    """
    status = EXIT_INTERRUPTED
    try:
        _fill_closed_streams()
        _install_ctrl_c_handling()
        status = command()
    except KeyboardInterrupt:
        print_note("interrupted")
    except SystemExit as request:  # from argparse
        status = _exit_status(request)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)

    # Python's own shutdown would wait for HiGHS, and crash if XLA is still compiling.
    if was_interrupted:
        _exit_without_shutdown(EXIT_INTERRUPTED)
    # It would also try again to flush a stream that cannot be written.
    if _is_highs_running() or not _try_to_flush():
        _exit_without_shutdown(status)
    sys.exit(status)


def _exit_status(request: SystemExit) -> int:
    """Return the status with which Python would exit: the code, 0 for None, or 1 for a message.

    `run` needs the number, since it may have to end the process without Python's shutdown.
    """
    if isinstance(request.code, int):
        return request.code
    return 0 if request.code is None else 1


def _is_highs_running() -> bool:
    """Return whether a thread for HiGHS is still alive, as after a solve that ran out of time.

    Python's shutdown would wait for it, so the caller then ends the process outright.
    """
    return any(thread.name.startswith(_HIGHS_THREAD_PREFIX) for thread in threading.enumerate())


def _try_to_flush() -> bool:
    """Flush stdout and stderr, and return whether that worked.

    It comes just before the process exits, so a closed stream or a broken pipe must not raise.
    """
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except (OSError, ValueError):
        return False
    return True


def _exit_without_shutdown(status: int) -> NoReturn:
    """End the process at once, without waiting for its threads. Its output is flushed first."""
    _try_to_flush()
    os._exit(status)


def _fill_closed_streams() -> None:
    """Open the null device in the place of stdin, stdout or stderr, if the caller closed them.

    Otherwise the next file to be opened would take that descriptor, and with it what C code prints.
    """
    descriptor = os.open(os.devnull, os.O_RDWR)  # which takes the lowest free descriptor
    while descriptor <= STDERR_DESCRIPTOR:
        os.set_inheritable(descriptor, True)
        descriptor = os.open(os.devnull, os.O_RDWR)
    null_stream = os.fdopen(descriptor, "w")
    sys.stdout = sys.stdout or null_stream
    sys.stderr = sys.stderr or null_stream


def _install_ctrl_c_handling() -> None:
    """Install our signal handler and start the watchdog, unless Ctrl-C is meant to be ignored.

    The hook for unraisable exceptions repeats a KeyboardInterrupt that Python has dropped, as it
    does in a finaliser.
    """
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:  # as in a shell's background job
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach(), warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, _on_ctrl_c)
    sys.unraisablehook = _on_unraisable_exception
    threading.Thread(target=_watchdog, args=(receiver,), daemon=True).start()


def _on_ctrl_c(signal_number: int, frame: FrameType | None) -> None:
    """Raise KeyboardInterrupt in the main thread, or put it off if that is unsafe just now."""
    global was_interrupted
    was_interrupted = True
    if _is_importing_extension(frame):  # jaxlib's extension crashes on an exception there
        _interrupt_again_soon()
    else:
        raise KeyboardInterrupt


def _is_importing_extension(frame: FrameType | None) -> bool:
    """Return whether this frame was called, however indirectly, by the import of a C extension.

    The signal handler asks, because an exception there would crash jaxlib's extension.
    """
    loaders = (ExtensionFileLoader.create_module.__code__, ExtensionFileLoader.exec_module.__code__)
    return any(caller.f_code in loaders for caller, _ in traceback.walk_stack(frame))


def _interrupt_again_soon() -> None:
    """Repeat Ctrl-C in a moment, for when its KeyboardInterrupt was put off or lost."""
    threading.Timer(_RETRY_SECONDS, _thread.interrupt_main).start()


def _on_unraisable_exception(unraisable: "sys.UnraisableHookArgs") -> None:
    """Repeat a KeyboardInterrupt that Python has dropped, and report any other such exception.

    Python drops an exception that is raised in a finaliser or in a callback of the garbage
    collector, and JAX has such a callback.
    """
    if unraisable.exc_type is KeyboardInterrupt:
        _interrupt_again_soon()
    else:
        sys.__unraisablehook__(unraisable)


def _watchdog(wakeup_socket: socket.socket) -> None:
    """Wait for Ctrl-C, and then start the countdown. Each signal's number arrives on the socket."""
    signal_number = None
    while signal_number != signal.SIGINT:
        (signal_number,) = wakeup_socket.recv(1)
    _count_down_to_exit()


def _count_down_to_exit() -> NoReturn:
    """Give the command time to report after Ctrl-C, and end the process if it takes too long.

    A second KeyboardInterrupt comes first, so that a half-written file is removed.
    """
    time.sleep(_SECONDS_TO_REPORT)
    _thread.interrupt_main()
    time.sleep(_SECONDS_TO_CLEAN_UP)
    # Every line has been flushed already, and the main thread may hold the streams' locks.
    os._exit(EXIT_INTERRUPTED)


@contextlib.contextmanager
def polling_for_ctrl_c(
    was_pressed: Callable[[], bool], stop_early: Callable[[], None]
) -> Iterator[None]:
    """Enforce the prompt exit after Ctrl-C while native code, such as SCIP, takes the signal.

    Our own handler hears nothing then. So a thread polls `was_pressed`, and once that is true it
    calls `stop_early` and starts the countdown. There is no countdown unless `run` is in charge of
    the process.
    """
    is_finished = threading.Event()

    def poll() -> None:
        while not is_finished.wait(_POLLING_SECONDS):
            if was_pressed():
                stop_early()
                if signal.getsignal(signal.SIGINT) is _on_ctrl_c:
                    _count_down_to_exit()

    threading.Thread(target=poll, daemon=True).start()
    try:
        yield
    finally:
        is_finished.set()
