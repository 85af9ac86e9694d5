"""Separation and optimisation over the convex hull of bilinear covering rows."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxcover.hull.api import contains, facet, minimize, separate
    from jaxcover.hull.chunks import separate_chunks
    from jaxcover.hull.cover import Cover
    from jaxcover.hull.facets import Facet
    from jaxcover.hull.listing import Hull
    from jaxcover.hull.minimize import Minimum
    from jaxcover.hull.separation import Cut
    from jaxcover.hull.status import Status
    from jaxcover.relax.cutting_planes import cutting_planes
    from jaxcover.relax.problem import Problem, Row
    from jaxcover.relax.result import Result

__version__ = "0.1.0"

__all__ = [
    "Cover",
    "Cut",
    "Facet",
    "Hull",
    "Minimum",
    "Problem",
    "Result",
    "Row",
    "Status",
    "contains",
    "cutting_planes",
    "facet",
    "minimize",
    "separate",
    "separate_chunks",
]

# Names load on first use, so that `import jaxcover` and `jaxcover --help` start at once.
_HOMES = {
    "hull.api": ("contains", "facet", "minimize", "separate"),
    "hull.chunks": ("separate_chunks",),
    "hull.cover": ("Cover",),
    "hull.facets": ("Facet",),
    "hull.listing": ("Hull",),
    "hull.minimize": ("Minimum",),
    "hull.separation": ("Cut",),
    "hull.status": ("Status",),
    "relax.cutting_planes": ("cutting_planes",),
    "relax.problem": ("Problem", "Row"),
    "relax.result": ("Result",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"jaxcover.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'jaxcover' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
