"""Learning to cut: environments that run inside `jit`, networks, training and a benchmark."""

from jaxcover.learn import baselines
from jaxcover.learn.auto_reset import AutoReset, Transition
from jaxcover.learn.bounds import lp_bound
from jaxcover.learn.candidates import Candidates
from jaxcover.learn.env import CutEnv, State, bound_gain, rollout
from jaxcover.learn.evaluation import evaluate
from jaxcover.learn.families import Family, family
from jaxcover.learn.features import FEATURES, default_features
from jaxcover.learn.graphs import GRAPH_FEATURES, Graph, graph
from jaxcover.learn.instances import Instance, random_instance
from jaxcover.learn.network import Network
from jaxcover.learn.policy import Policy
from jaxcover.learn.rounds import Action, RoundEnv, RoundState
from jaxcover.learn.scores import Curves, Evaluation
from jaxcover.learn.simplex import LPStatus
from jaxcover.learn.training import train
from jaxcover.learn.writer.model import Writer, pretrained
from jaxcover.learn.writer.training import train_writer
from jaxcover.model.snapshot import Entries, Snapshot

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
    "Graph",
    "Instance",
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
    "train",
    "train_writer",
]
