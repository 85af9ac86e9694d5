"""Call the functions of SCIP's C library that PySCIPOpt lacks, or calls with the GIL held.

They are called through `ctypes`, in the shared library that PySCIPOpt has loaded.
`_shared_library()` returns it, or None where its functions are not exported, as on Windows. Then
each call falls back on PySCIPOpt or does nothing. The rest of this package and `jaxcover solve` are
the callers.

The module also shields our reading and writing of models from the user's locale and SCIP
parameters, translates SCIP's infinity, and records the root node's bound for the final report.
"""

import contextlib
import ctypes
import functools
import locale
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyscipopt
from pyscipopt import SCIP_EVENTTYPE

from jaxcover.support.streams import silenced

_SCIP_OKAY = 1  # the return code for success
_LOCALE_LOCK = threading.Lock()  # held while a thread has switched the locale


@functools.cache
def _shared_library() -> ctypes.CDLL | None:
    """Return a handle for calling SCIP's C functions, or None if PySCIPOpt does not expose them."""
    try:
        library = ctypes.CDLL(pyscipopt.scip.__file__)
    except OSError:
        return None
    if not hasattr(library, "SCIPreadProb"):
        return None
    library.SCIPgetMessagehdlr.restype = ctypes.c_void_p
    library.SCIPmessagehdlrGetLogfile.restype = ctypes.c_void_p
    return library


def _scip_pointer(model: pyscipopt.Model) -> ctypes.c_void_p:
    """Return a model's `SCIP*`, which SCIP's C functions take. The model keeps owning it."""
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_in_capsule = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsule = model.to_ptr(give_ownership=False)
    return ctypes.c_void_p(pointer_in_capsule(capsule, b"scip"))


def try_to_read(model: pyscipopt.Model, path: Path) -> bool:
    """Read a file into a new model, and return whether that worked. SCIP says why not on stderr.

    It calls SCIP's C function where it can, and under the C locale, so that a decimal point is read
    as one.
    """
    library = _shared_library()
    with _c_locale():
        if library is not None:
            return_code = library.SCIPreadProb(_scip_pointer(model), os.fsencode(path), None)
            return bool(return_code == _SCIP_OKAY)
        try:
            model.readProblem(str(path))
        except Exception:  # PySCIPOpt raises plain Exceptions
            return False
        return True


def cip_text(model: pyscipopt.Model, path: Path, *, generic_names: bool) -> str:
    """Return the original problem in CIP, which is SCIP's own format.

    It raises an OSError if the file was not written in full. Callers use the text for what
    PySCIPOpt cannot do: to read a nonlinear expression in full, and to rename variables.

    Args:
        path: a scratch file in a temporary folder, since SCIP writes only to files.
        generic_names: whether SCIP puts numbered names in the place of the user's.
    """
    library = _shared_library()
    with _c_locale(), _log_file_silenced(model):
        if library is not None:
            scip = _scip_pointer(model)
            library.SCIPwriteOrigProblem(scip, os.fsencode(path), None, generic_names)
        else:
            model.writeProblem(str(path), trans=False, genericnames=generic_names, verbose=False)
    text = path.read_text("utf-8", errors="replace") if path.exists() else ""
    if not text.endswith("END\n"):  # SCIP does not notice a failed write
        raise OSError(
            f"SCIP's working copy of the model was cut off in {path.parent.parent}: "
            "free some space there, or set TMPDIR"
        )
    return text


def _log_file_silenced(model: pyscipopt.Model) -> contextlib.AbstractContextManager[None]:
    """Return a context in which nothing reaches the model's log file, if it has one.

    SCIP copies all its output into that file, even a model that we have it write elsewhere.
    """
    library = _shared_library()
    if library is None:
        return contextlib.nullcontext()
    handler = library.SCIPgetMessagehdlr(_scip_pointer(model))
    if not handler:
        return contextlib.nullcontext()
    log_file = library.SCIPmessagehdlrGetLogfile(ctypes.c_void_p(handler))
    if not log_file:
        return contextlib.nullcontext()
    # `silenced` points a file descriptor at the null device for as long as the context lasts.
    return silenced(library.fileno(ctypes.c_void_p(log_file)))


@contextlib.contextmanager
def _c_locale() -> Iterator[None]:
    """Use the C locale for numbers, so that SCIP reads and writes a decimal point.

    The locale belongs to the whole process. Python leaves it at C, and then it is not touched. If
    it is C only because another thread has switched it, this thread waits for its own turn.
    """
    if locale.setlocale(locale.LC_NUMERIC) == "C" and not _LOCALE_LOCK.locked():
        yield
        return
    with _LOCALE_LOCK:
        users_locale = locale.setlocale(locale.LC_NUMERIC)
        locale.setlocale(locale.LC_NUMERIC, "C")
        try:
            yield
        finally:
            locale.setlocale(locale.LC_NUMERIC, users_locale)


@contextlib.contextmanager
def temporary_parameters(model: pyscipopt.Model, wanted: dict[str, Any]) -> Iterator[None]:
    """Give SCIP's parameters these values within the context, and then restore the user's.

    Our own reading and writing of models needs certain values, and must leave the user's model as
    it was.
    """
    users_values = {name: model.getParam(name) for name in wanted}
    changed = [name for name in wanted if users_values[name] != wanted[name]]
    try:
        model.setParams({name: wanted[name] for name in changed})
        yield
    finally:
        model.setParams({name: users_values[name] for name in changed})


def with_true_infinity(model: pyscipopt.Model, value: float) -> float:
    """Return a number of SCIP's, with `inf` in place of the large value that means infinity."""
    if model.isInfinity(abs(value)):
        return math.copysign(math.inf, value)
    return value


def has_caught_ctrl_c(model: pyscipopt.Model) -> bool:
    """Return whether SCIP, which handles Ctrl-C itself while it solves, has received it.

    Python raises no KeyboardInterrupt then, so our own long computations poll this to stop.
    """
    library = _shared_library()
    if library is not None and library.SCIPpressedCtrlC(_scip_pointer(model)):
        return True
    return bool(model.getStatus() == "userinterrupt")


def interrupt_lp(model: pyscipopt.Model) -> None:
    """Stop SCIP's running LP from another thread. SCIP looks for Ctrl-C only between two LPs."""
    library = _shared_library()
    if library is not None:
        library.SCIPinterruptLP(_scip_pointer(model), True)


class RootBound(pyscipopt.Eventhdlr):
    """Records the dual bound when SCIP first branches. SCIP loses it if it later prunes the root.

    Attributes:
        bound: that bound, or None as long as SCIP has not branched.
    """

    bound: float | None = None

    @classmethod
    def attach(cls, model: pyscipopt.Model) -> "RootBound":
        """Add a handler to the model, which will hold the root's bound after the solve.

        Its `bound` is then the dual bound at SCIP's first branching, or None if there was none.
        """
        handler = cls()
        model.includeEventhdlr(handler, "jaxcover_root", "the bound at the first branching")
        return handler

    def eventinit(self) -> None:
        """Subscribe to branchings, to record the root's bound. SCIP calls this as it starts."""
        self.model.catchEvent(SCIP_EVENTTYPE.NODEBRANCHED, self)

    def eventexec(self, event: pyscipopt.scip.Event) -> None:
        """Keep the dual bound at the first branching, and unsubscribe: Python calls are slow."""
        self.bound = self.model.getDualbound()
        self.model.dropEvent(SCIP_EVENTTYPE.NODEBRANCHED, self)
