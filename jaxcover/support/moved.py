"""Keep the module paths of earlier releases importable.

A pickle names a class or function by the module that defined it at the time. When such a module
moves, `MOVED` gets a line, and the `__init__.py` of its old package registers a stand-in that
forwards to the new module. The stand-in is a `_MovedModule`, and `MOVED` maps each old name to the
new one, both without `jaxcover.`.
"""

import importlib
import importlib.machinery
import sys
import types

MOVED = {
    "backends.api": "kernels",
    "backends.chunks": "kernels",
    "backends.native": "native",
    "cutting_stock.master": "cutting_stock.models",
    "learn.agents.policy": "learn.agents.network",
    "learn.auto_reset": "learn.envs.auto_reset",
    "learn.benchmark.scores": "learn.benchmark.evaluation",
    "learn.bounds": "learn.lp.solving",
    "learn.candidates": "learn.data.candidates",
    "learn.data.features": "learn.data.candidates",
    "learn.env": "learn",
    "learn.evaluation": "learn.benchmark.evaluation",
    "learn.families": "learn.data.families",
    "learn.features": "learn.data.candidates",
    "learn.graphs": "learn.data.graphs",
    "learn.instances": "learn.data.instances",
    "learn.lp.bounds": "learn.lp.solving",
    "learn.network": "learn.agents.network",
    "learn.policy": "learn.agents.network",
    "learn.rounds": "learn.envs.rounds",
    "learn.scores": "learn.benchmark.evaluation",
    "learn.simplex": "learn.lp.simplex",
    "learn.training": "learn.fitting.training",
    "learn.writer": "learn.agents.writer",
    "learn.writer.model": "learn.agents.writer",
    "learn.writer.training": "learn.fitting.writer",
    "model.folding": "model.prepare.presolve",
    "model.joint": "observe.joint",
    "model.multipliers": "model.result",
    "model.prepare.folding": "model.prepare.presolve",
    "model.rows": "rows",
    "model.snapshot": "observe.snapshot",
    "relax.columns": "relax.aggregate.columns",
    "relax.dual.best": "relax.dual.driver",
    "relax.dual.building": "relax.dual.dual_function",
    "relax.dual.pricing": "relax.dual.dual_function",
    "relax.fixing": "relax.heuristics.fixing",
    "relax.problem": "model.problem",
    "relax.result": "model.result",
    "relax.snapshot": "observe.snapshot",
    "relax.standings": "relax.portfolio.state",
    "relax.writing": "relax.solvers.writing",
}


class _MovedModule(types.ModuleType):
    """A stand-in for a module that has moved.

    It imports the new module only when a name is looked up, because the new module may itself
    import the package that registers the stand-in.
    """

    def __init__(self, old_name: str, new_name: str) -> None:
        """Name the stand-in, and remember the new module without importing it yet."""
        super().__init__(old_name, f"This module is now `{new_name}`.")
        self.__spec__ = importlib.machinery.ModuleSpec(old_name, loader=None)
        self._new_name = new_name

    def __getattr__(self, name: str) -> object:
        """Look a name up in the new module, which is imported only now to avoid an import cycle."""
        # Tools such as `inspect` ask every loaded module for `__file__`, which must import nothing.
        if name.startswith("__") and name != "__all__":
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module = importlib.import_module(self._new_name)
        if name == "__all__" and not hasattr(module, name):
            return [public for public in vars(module) if not public.startswith("_")]
        return getattr(module, name)


def keep_old_names(package: str) -> None:
    """Register a stand-in for each module that was in this package, or in one below it.

    A package's `__init__.py` calls this with its own name, so that old pickles and imports work.
    """
    for old, new in MOVED.items():
        old_name = f"jaxcover.{old}"
        if not old_name.startswith(f"{package}."):
            continue
        stand_in = _MovedModule(old_name, f"jaxcover.{new}")
        sys.modules[old_name] = stand_in
        parent, _, leaf = old_name.rpartition(".")
        if parent in sys.modules:
            setattr(sys.modules[parent], leaf, stand_in)
