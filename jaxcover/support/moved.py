"""The modules of earlier releases. A pickle names the one that its class or function had then."""

import importlib
import sys

MOVED = {
    "learn.auto_reset": "learn.envs.auto_reset",
    "learn.bounds": "learn.lp.bounds",
    "learn.candidates": "learn.data.candidates",
    "learn.env": "learn",
    "learn.evaluation": "learn.benchmark.evaluation",
    "learn.families": "learn.data.families",
    "learn.features": "learn.data.features",
    "learn.graphs": "learn.data.graphs",
    "learn.instances": "learn.data.instances",
    "learn.network": "learn.agents.network",
    "learn.policy": "learn.agents.policy",
    "learn.rounds": "learn.envs.rounds",
    "learn.scores": "learn.benchmark.scores",
    "learn.simplex": "learn.lp.simplex",
    "learn.training": "learn.fitting.training",
    "learn.writer": "learn.agents.writer",
    "learn.writer.model": "learn.agents.writer",
    "learn.writer.training": "learn.fitting.writer",
    "model.folding": "model.prepare.folding",
    "relax.columns": "relax.aggregate.columns",
    "relax.fixing": "relax.heuristics.fixing",
    "relax.problem": "model.problem",
    "relax.result": "model.result",
    "relax.snapshot": "model.snapshot",
    "relax.standings": "relax.portfolio.state",
    "relax.writing": "relax.solvers.writing",
}


def keep_old_names(package: str) -> None:
    """Let the modules that were in this package be imported as before."""
    for old, new in MOVED.items():
        if (name := f"jaxcover.{old}").startswith(f"{package}."):
            parent, _, leaf = name.rpartition(".")
            sys.modules[name] = importlib.import_module(f"jaxcover.{new}")
            setattr(sys.modules[parent], leaf, sys.modules[name])
