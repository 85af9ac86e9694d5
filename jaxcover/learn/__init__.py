"""Learning to cut: an environment that runs inside `jit`, policies, and training."""

from jaxcover.learn import baselines
from jaxcover.learn.candidates import Candidates
from jaxcover.learn.env import CutEnv, State, bound_gain, rollout
from jaxcover.learn.features import FEATURES, default_features
from jaxcover.learn.instances import Instance, random_instance
from jaxcover.learn.policy import Policy
from jaxcover.learn.simplex import LPStatus
from jaxcover.learn.training import train
from jaxcover.model.snapshot import Snapshot

__all__ = [
    "FEATURES",
    "Candidates",
    "CutEnv",
    "Instance",
    "LPStatus",
    "Policy",
    "Snapshot",
    "State",
    "baselines",
    "bound_gain",
    "default_features",
    "random_instance",
    "rollout",
    "train",
]
