"""Learning to cut: environments that run inside `jit`, networks, training and a benchmark.

An episode adds cuts to the LP of a small `Instance`. In `CutEnv` an agent selects one cut a step
from a pool of candidates. In `RoundEnv` it specifies a cut for each covering row by real numbers. A
`Writer` is a network that does so for a model of any size. `train` and `train_writer` fit networks,
and `evaluate` compares one with the fixed rules in `baselines`.
"""

from jaxcover.learn import baselines
from jaxcover.learn.agents.following import Followed
from jaxcover.learn.agents.network import Network, Policy
from jaxcover.learn.agents.writer import Writer, pretrained
from jaxcover.learn.benchmark.evaluation import Curves, Evaluation, evaluate
from jaxcover.learn.data.candidates import FEATURES, Candidates, default_features
from jaxcover.learn.data.families import Family, family
from jaxcover.learn.data.graphs import GRAPH_FEATURES, Graph, graph
from jaxcover.learn.data.instances import Instance, random_instance
from jaxcover.learn.data.stacking import stack
from jaxcover.learn.envs.auto_reset import AutoReset, Transition
from jaxcover.learn.envs.base import bound_gain, rollout
from jaxcover.learn.envs.cuts import CutEnv, State
from jaxcover.learn.envs.rounds import Action, RoundEnv, RoundState
from jaxcover.learn.fitting.training import train
from jaxcover.learn.fitting.writer import train_writer
from jaxcover.learn.lp.simplex import LPStatus
from jaxcover.learn.lp.solving import lp_bound
from jaxcover.observe.joint import Joint
from jaxcover.observe.snapshot import Entries, Snapshot
from jaxcover.support.moved import keep_old_names

__all__ = [
    "FEATURES",
    "GRAPH_FEATURES",
    "Action",
    "AutoReset",
    "Candidates",
    "Curves",
    "CutEnv",
    "Entries",
    "Evaluation",
    "Family",
    "Followed",
    "Graph",
    "Instance",
    "Joint",
    "LPStatus",
    "Network",
    "Policy",
    "RoundEnv",
    "RoundState",
    "Snapshot",
    "State",
    "Transition",
    "Writer",
    "baselines",
    "bound_gain",
    "default_features",
    "evaluate",
    "family",
    "graph",
    "lp_bound",
    "pretrained",
    "random_instance",
    "rollout",
    "stack",
    "train",
    "train_writer",
]

keep_old_names(__name__)
