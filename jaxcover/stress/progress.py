"""What a run of rows and a run of models share: saving as they go, and going on later."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from jaxcover.support.files import PathLike

MAX_CASES = 20  # files from one process
_SAVE_EVERY = 5.0  # seconds


@contextlib.contextmanager
def saving(path: PathLike | None, save: Callable[[PathLike], None]) -> Iterator[Callable[[], None]]:
    """Yield a function that saves if the last time is a while ago. Save at any end too."""
    last = time.monotonic()

    def now_and_then() -> None:
        nonlocal last
        if path is not None and time.monotonic() - last > _SAVE_EVERY:
            save(path)
            last = time.monotonic()

    try:
        yield now_and_then
    finally:
        if path is not None:
            save(path)


def require_same(
    path: PathLike, old: Mapping[str, Any], new: Mapping[str, Any], names: Iterable[str]
) -> None:
    """Refuse to go on with a run that would then vouch for what it did not test."""
    for name in names:
        if old.get(name) != new[name]:
            raise ValueError(
                f"{path} is a run with {name} = {old.get(name)}, not {new[name]}: "
                "use the same settings, or another file"
            )
