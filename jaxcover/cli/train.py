"""The commands `jaxcover train` and `jaxcover train-writer`, which train networks to choose cuts.

`train` trains a policy, which selects one cut at a time from a list of candidates, on random models
in the environment `CutEnv`. An episode adds cuts to one such model, and an iteration updates the
network from a batch of episodes. `train-writer` trains a writer, a network that outputs a cut for
every covering row, `sum_i delta_i x_i y_i >= r`, directly. A row's terms are its products
`x_i y_i`.

Both save their state to a checkpoint file, also on Ctrl-C, and resume from it if it exists. The
option `--policy` of `bound` and `solve` takes that file.
"""

import argparse
import functools
import time
from collections.abc import Callable

from jaxcover.cli import options
from jaxcover.cli.terminal import (
    EXIT_INTERRUPTED,
    EXIT_OK,
    print_note,
    print_result,
    progress_line,
)

_RESUMING = "If the checkpoint exists, training goes on from it."
# JAX counts in 32-bit integers.
_add_int32 = functools.partial(options.add_integer, most=options.MAX_INT32)


def register(commands: options.Subcommands) -> None:
    """Add the commands `train` and `train-writer` to the command line."""
    _register_train(commands)
    _register_train_writer(commands)


def _register_train(commands: options.Subcommands) -> None:
    """Add the command `train`, for a policy that selects cuts, and its options.

    The lookahead baseline, which the policy first imitates, tries the candidate cuts and takes the
    one that raises the LP's bound most.
    """
    parser = options.add_command(
        commands,
        "train",
        summary="Train a policy that selects cuts, on random models.",
        details=_RESUMING,
    )
    parser.set_defaults(run=_run_train)

    training = parser.add_argument_group("the training")
    options.add_seed(training, most=options.MAX_INT32)
    _add_int32(training, "--iterations", default=300, help="Train on this many batches in all.")
    _add_int32(
        training,
        "--imitation",
        least=0,
        default=20,
        help="Begin with this many batches that imitate the lookahead baseline.",
    )
    _add_int32(
        training,
        "--episodes",
        least=8,
        default=128,
        help="Put this many episodes in a batch. It must be a multiple of 8.",
    )

    environment = parser.add_argument_group("the environment")
    _add_int32(environment, "--n", default=5, help="Give a row this many terms.")
    _add_int32(environment, "--m", default=5, help="Give a model this many covering rows.")
    _add_int32(environment, "--horizon", default=30, help="Add this many cuts in an episode.")
    _add_saving_options(parser, default_checkpoint="policy.json")


def _register_train_writer(commands: options.Subcommands) -> None:
    """Add the command `train-writer`, for a network that outputs cuts, and its options.

    A family is a named generator of random models. A joint cut is one cut over all rows, which also
    has a weighted sum of RLT constraints: knapsack constraints on some `x`, multiplied by the `y`
    that those `x` share. `--cuts bounded` means cuts from single rows only.
    """
    parser = options.add_command(
        commands,
        "train-writer",
        summary="Train a writer, a network that outputs a cut for every covering row.",
        details=_RESUMING,
    )
    parser.set_defaults(run=_run_train_writer)

    training = parser.add_argument_group("the training")
    options.add_seed(training, most=options.MAX_INT32)
    _add_int32(training, "--iterations", default=9000, help="Make this many updates in all.")
    training.add_argument(
        "--family",
        action="append",
        metavar="NAME",
        help="Draw the models from this family: grid-v1, sparse-v1 or trim-v1. It may be repeated. "
        "The default is a mixture of families, at several sizes.",
    )
    training.add_argument(
        "--cuts",
        choices=("bounded", "products"),
        default="bounded",
        help="With 'products' the writer also learns joint cuts, which use RLT constraints. The "
        "default is 'bounded'.",
    )
    _add_saving_options(parser, default_checkpoint="writer.json")


def _add_saving_options(parser: argparse.ArgumentParser, default_checkpoint: str) -> None:
    """Add the options that both training commands have for their checkpoint and their output."""
    group = parser.add_argument_group("saving and output")
    group.add_argument(
        "--checkpoint",
        default=default_checkpoint,
        metavar="FILE",
        help=f"Save to this file, and resume from it. The default is {default_checkpoint}.",
    )
    options.add_time_limit(group, help="Stop and save after this many seconds.")
    options.add_json(group)


def _run_train(args: argparse.Namespace) -> int:
    """Train a policy that selects cuts, and return the exit status.

    The first `imitation` iterations copy a baseline that takes the cut which raises the LP's bound
    most, and a batch has `episodes` episodes. The score, printed as `mean_gain`, is that bound's
    rise since the episode began, averaged over a batch's steps and episodes. `file_kind` is the
    string by which a checkpoint file says that it holds a policy.
    """
    from jaxcover.learn import CutEnv, train

    # A model has `m` covering rows of `n` terms, and an episode adds `horizon` cuts.
    env = CutEnv(args.n, args.m, args.horizon)
    training = functools.partial(train, env, imitation=args.imitation, episodes=args.episodes)
    return _train_with_progress(training, args, file_kind="checkpoint", score_name="mean_gain")


def _run_train_writer(args: argparse.Namespace) -> int:
    """Train a writer, and return the exit status.

    `args.family` names the generators of the random models. With `cuts="products"` the writer also
    learns cuts that use RLT constraints. The score, printed as `mean_bound`, is the mean bound that
    its cuts give on a batch of those models. `file_kind` is the string by which a checkpoint file
    says that it holds a writer.
    """
    from jaxcover.learn import train_writer

    training = functools.partial(train_writer, args.family, cuts=args.cuts)
    return _train_with_progress(training, args, file_kind="writer", score_name="mean_bound")


def _train_with_progress(
    training: Callable[..., object], args: argparse.Namespace, *, file_kind: str, score_name: str
) -> int:
    """Run a training with a progress line, print a summary, and return the exit status.

    After Ctrl-C it still prints the summary, if an iteration has been finished.

    Args:
        training: the library's training function, with its command's own options filled in.
        file_kind: the string by which the checkpoint file says what it holds: "writer", or
            "checkpoint" for a policy. The count of iterations is read back from that file.
        score_name: what to call the score, the measure of the network's cuts that the training
            maximises and reports after each iteration.
    """
    from jaxcover.learn.fitting import checkpoint

    started = time.perf_counter()
    status = EXIT_OK
    latest_score = None
    score_label = score_name.replace("_", " ")
    with progress_line(total=args.iterations) as show:

        def after_iteration(done: int, score: float) -> None:
            nonlocal latest_score
            latest_score = score
            show(f"iteration {done} of {args.iterations}, {score_label} {score:.3f}", done)

        try:
            training(
                iterations=args.iterations,
                seed=args.seed,
                checkpoint=args.checkpoint,
                time_limit=args.time_limit,
                callback=after_iteration,
            )
        except KeyboardInterrupt:
            if latest_score is None:
                raise
            print_note("interrupted: run the same command to go on")
            status = EXIT_INTERRUPTED
    seconds = time.perf_counter() - started

    saved = checkpoint.load(args.checkpoint, file_kind).training
    fields = {
        "checkpoint": args.checkpoint,
        "iterations": None if saved is None else saved.iteration,
        score_name: latest_score,
        "seconds": seconds,
    }
    print_result(fields, as_json=args.json)
    return status
