"""Shield our own calls into SCIP from the user's locale and parameters."""

import contextlib
import locale
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def plain_numbers() -> Iterator[None]:
    """The C locale for numbers, while SCIP reads or writes a file.

    PySCIPOpt switches to it too, but goes back by a name that may not exist: for C.UTF-8 it asks
    for en_US.UTF-8.
    """
    before = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)


@contextlib.contextmanager
def parameters(model: Any, wanted: dict[str, Any]) -> Iterator[None]:
    """These values for a while, and then the user's again."""
    before = {name: model.getParam(name) for name in wanted}
    changed = [name for name in wanted if before[name] != wanted[name]]
    try:
        model.setParams({name: wanted[name] for name in changed})
        yield
    finally:
        model.setParams({name: before[name] for name in changed})
