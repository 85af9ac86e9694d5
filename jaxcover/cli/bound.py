"""The command `jaxcover bound`, which bounds the optimum of a cut list or of a model file.

A cut list is a file of orders, each a length and a demand, to be cut from as few stocks (rolls or
bars) as possible. It is read as an `Instance`. By default it is solved by column generation, which
also gives a cutting plan: the cutting patterns, and how often each is used. Those counts may be
fractional unless `--whole` asks for integers. For any other method the list is first written as the
bilinear model of Rahman and Mahajan's paper.

A model file is one that SCIP reads. The library's bounding methods get its linear constraints and
covering rows, `sum_i delta_i x_i y_i >= r`, as a `Problem`. That always minimises, so the objective
of a model that maximises is negated, and `sign` is then -1 to turn values back into the file's
terms. Other constraints are dropped, and a solution is reported only if it keeps them too. A
`Detected` holds the `Problem` and says what was dropped. `args` is the parsed command line. A
`_BoundInput` holds all that was read: the instance or problem as `source`, the `sign`, the gap at
which to stop, any `Detected`, and any solution that the user gave as a `start`.

The methods are "cuts" (a cutting-plane loop), "extended" (one LP with an extended formulation of
every row's convex hull), "lifted" (that LP, with its constraints generated as needed), "dual" (a
first-order method) and "auto", which chooses among them. `--cuts products` adds RLT constraints,
and `--cuts aggregated` adds cuts from weighted sums of rows. `--rule` says which facet of its hull
a violated row gives, and `--policy` names a trained network that chooses instead.
`args.explicit_options` holds "rule" and "max_rounds" if the user typed those options.

A round is one LP solve, and a step is one iteration of the dual method, which solves no LP. The
method reports its state as it goes, as a `Result` that a `_LatestState` keeps, so that the command
can print a valid bound after Ctrl-C. Results go to stdout, and `print_note` writes to stderr.
"""

import argparse
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxcover.cli import cut_lists, model_files, options
from jaxcover.cli.solution_files import errors_naming_file, read_solution, save_solution
from jaxcover.cli.terminal import (
    EXIT_CHECK_FAILED,
    EXIT_INTERRUPTED,
    EXIT_OK,
    print_note,
    print_result,
    progress_line,
)
from jaxcover.support.files import is_model_file

if TYPE_CHECKING:
    from jaxcover.cutting_stock import Instance, Plan
    from jaxcover.model.verify.solutions import Incumbent
    from jaxcover.relax import Problem, Result
    from jaxcover.scip import Detected

_EXIT_STATUS_BY_OUTCOME = {"interrupted": EXIT_INTERRUPTED, "solver_failed": EXIT_CHECK_FAILED}
_LARGEST_MEANINGFUL_RESIDUAL = 0.5


def register(commands: options.Subcommands) -> None:
    """Add the command `bound` and its options to the command line.

    `main` calls this while it builds the parser, and later calls `run` if this command is chosen.
    """
    parser = options.add_command(
        commands,
        "bound",
        summary="Prove a bound on the optimum of a cut list or a model file.",
        details="The default method also looks for a solution, which for a cut list is a cutting "
        "plan. After Ctrl-C it prints the bounds that it has so far.",
    )
    parser.set_defaults(run=run, explicit_options=frozenset())
    parser.add_argument(
        "file",
        metavar="FILE",
        help="This is a cut list (Umetani's or BPPLIB's format, CSV, TSV or a list of lengths), or "
        "a model in a .lp, .mps, .osil, .cip or .nl file.",
    )
    _add_method_options(parser.add_argument_group("choosing the method"))
    _add_stopping_options(parser.add_argument_group("when to stop"))

    output = parser.add_argument_group("output")
    options.add_json(output)
    output.add_argument(
        "--write",
        metavar="OUT",
        help="Save the last LP relaxation, with its cuts, to this .mps or .lp file.",
    )
    model_files.add_model_file_options(parser.add_argument_group("for a model file only"))
    cut_lists.add_cut_list_options(parser.add_argument_group("for a cut list only"))


def _add_method_options(group: options.OptionGroup) -> None:
    """Add the options that choose the bounding method and the cuts that it uses.

    An RLT constraint here is a knapsack constraint on some `x`, times the `y` that multiplies all
    those `x` in the covering rows. The deepest facet is the one farthest from the LP's solution.
    `_StoreAsExplicit` stores a value and adds the option's name to `args.explicit_options`.
    """
    group.add_argument(
        "--method",
        choices=["auto", "cuts", "lifted", "extended", "dual"],
        default="auto",
        help="Choose the bounding method. 'cuts' is a cutting-plane loop. 'extended' solves an "
        "extended formulation of every row's convex hull, and 'lifted' generates that LP's "
        "constraints as they are needed. 'dual' is a first-order method for models of any size. "
        "The default, 'auto', chooses by the model's size and structure.",
    )
    group.add_argument(
        "--cuts",
        choices=["bounded", "unbounded", "aggregated", "products"],
        help="Choose the kind of cut. 'bounded' takes the facets of each row's convex hull, and "
        "'unbounded' those that ignore the upper bounds on x. 'aggregated' also cuts from weighted "
        "sums of rows. 'products' is 'bounded' with RLT constraints, which multiply each knapsack "
        "by its y. The default depends on the method.",
    )
    group.add_argument(
        "--rule",
        choices=["violation", "deep", "deepest"],
        default="deepest",
        action=_StoreAsExplicit,
        help="Choose which facet a violated row gives in the cutting-plane loop: the most "
        "violated, a deep one, or the deepest, which is the default.",
    )
    options.add_policy(group)


def _add_stopping_options(group: options.OptionGroup) -> None:
    """Add the options that end the bounding method before it has converged.

    `_StoreAsExplicit` stores a value and adds the option's name to `args.explicit_options`.
    """
    options.add_time_limit(group)
    group.add_argument(
        "--gap",
        type=options.fraction_or_percentage,
        metavar="G",
        help="Stop once the relative gap between the solution and the bound is at most this, such "
        "as 0.01 or 1%%.",
    )
    group.add_argument(
        "--max-rounds",
        type=options.integer_in_range(1),
        default=10_000,
        action=_StoreAsExplicit,
        metavar="N",
        help="Stop after solving this many LPs. The default is 10,000.",
    )


class _StoreAsExplicit(argparse.Action):
    """The action of `--rule` and `--max-rounds`, whose mere use affects the choice of method."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        value: Any,
        option_string: str | None = None,
    ) -> None:
        """Store an option's value, and record that the user gave it, even if it is the default.

        This is the action of `--rule` and `--max-rounds`, which apply only to a method that solves
        LPs in rounds. Typing either makes `--method auto` choose such a method.
        """
        setattr(namespace, self.dest, value)
        namespace.explicit_options = {*namespace.explicit_options, self.dest}


class _BoundInput(NamedTuple):
    """What was read from the user's files.

    Attributes:
        source: a cut list's instance, or a model's relaxation.
        gap: the relative gap at which the method may stop.
        sign: -1 if the file maximises, and otherwise 1.
        detected: for a model file, how the relaxation relates to the model.
        start: the user's solution of the model, checked.
    """

    source: "Instance | Problem"
    gap: float | None
    sign: float = 1.0
    detected: "Detected | None" = None
    start: "Incumbent | None" = None


def run(args: argparse.Namespace) -> int:
    """Read the file, bound it, print and save the results, and return the exit status."""
    _check_method_options(args)
    _check_options_suit_file(args)
    _check_output_files(args)
    _warn_of_unused_options(args)
    if is_model_file(args.file):
        given = _read_model_file(args)
    else:
        given = _BoundInput(source=cut_lists.read_cut_list(args), gap=args.gap)

    result, plan = _bound_until_interrupted(given, args)
    if given.detected is not None:
        # The solution and the status must hold for the dropped constraints too.
        result = model_files.result_for_whole_model(
            given.detected, result, args.time_limit, given.start
        )
    _print_outcome(given, result, plan, args)
    _save_files(given, result, args)
    return _EXIT_STATUS_BY_OUTCOME.get(result.status, EXIT_OK)


# Checking the options, before any long work.


def _check_method_options(args: argparse.Namespace) -> None:
    """Raise a ValueError if the options that choose and steer the method do not go together.

    `--policy` and `--rule` choose among a row's facets, which only the cutting-plane loop does.
    """
    from jaxcover.relax.choice import check_choice

    # This raises if the method does not take that kind of cut.
    check_choice(args.method, args.cuts)
    chooses_facets = args.policy or "rule" in args.explicit_options
    if args.method == "extended" and args.policy:
        raise ValueError(
            "--method extended has every facet from the start, so it takes no --policy"
        )
    if args.method in ("lifted", "dual") and chooses_facets:
        raise ValueError(f"--method {args.method} takes no --policy or --rule")
    if args.cuts == "products" and chooses_facets:
        raise ValueError("--cuts products takes no --policy or --rule")
    if args.method == "dual" and "max_rounds" in args.explicit_options:
        raise ValueError(
            "--method dual solves no LP, so it takes no --max-rounds: use --time-limit"
        )


def _check_options_suit_file(args: argparse.Namespace) -> None:
    """Raise a ValueError if an option is for a cut list and the file is a model, or the reverse.

    Such an option would otherwise be silently ignored. `--kerf` is the blade's width, and the
    `_column` options name headings of a cut list's table. `--solution` names a file in which to
    save a model's solution. `--whole` also needs column generation, which other options can rule
    out.
    """
    if is_model_file(args.file):
        if args.whole or args.kerf:
            raise ValueError("--whole and --kerf are for a cut list, and this is a model file")
        if args.length_column or args.count_column or args.label_column:
            raise ValueError("columns are named for a cut list, and this is a model file")
        return
    if args.solution:
        raise ValueError("--solution is for a model file: --json --plan gives a cut list's plan")
    if args.start is not None:
        raise ValueError("--start is for a model file, and this is a cut list")
    if args.whole and not _allows_column_generation(args):
        raise ValueError("--whole works with patterns, so it takes no --policy, --method or --cuts")


def _warn_of_unused_options(args: argparse.Namespace) -> None:
    """Tell the user of each option that has no effect on this kind of file, or on this method.

    These are not errors, because the result is still the one that was asked for, and a script may
    pass the same options with cut lists and with model files.
    """
    if is_model_file(args.file):
        # `--decimal` names a cut list's decimal mark, and `--plan` adds its plan to JSON output.
        for_cut_lists = {
            "--stock-length": args.stock_length,
            "--decimal": args.decimal,
            "--plan": args.plan,
        }
        for flag, value in for_cut_lists.items():
            if value:
                print_note(f"{flag} is not used: it is for a cut list, and this is a model file")
    elif args.explain:  # this option shows how a model's covering rows were detected
        print_note("--explain is not used: it is for a model file, and this is a cut list")
    if args.method == "extended" and "rule" in args.explicit_options:
        print_note("--rule is not used: --method extended has every facet from the start")


def _check_output_files(args: argparse.Namespace) -> None:
    """Raise an error now, not after the work, if an output cannot be written or is an input too.

    `--write` names the file for the last LP relaxation, and `--solution` that for the best
    solution.
    """
    from jaxcover.relax.solvers.writing import check_suffix
    from jaxcover.support import files

    if args.write:
        check_suffix(args.write)
        # `keep` is an input file, which must not be overwritten.
        files.check_writable(args.write, keep=args.start)
        files.check_writable(args.write, keep=args.file)
    if args.solution:
        files.check_writable(args.solution, keep=args.file)
    if args.write and args.solution and Path(args.write).resolve() == Path(args.solution).resolve():
        raise ValueError("--write and --solution name the same file")


def _allows_column_generation(args: argparse.Namespace) -> bool:
    """Return whether the options allow a cut list to be solved by column generation.

    Column generation gives the bound of the cutting-plane loop with aggregated cuts, so it also
    serves when that loop is asked for, unless a policy is to choose the cuts.
    """
    return args.method in ("auto", "cuts") and args.cuts in (None, "aggregated") and not args.policy


# Reading and bounding.


def _read_model_file(args: argparse.Namespace) -> _BoundInput:
    """Read the model and any `--start`, and tell the user how its relaxation differs from it.

    The start is kept as an `Incumbent`, which is a solution that has been checked, with its cost.
    """
    from jaxcover.scip.detection import detect
    from jaxcover.scip.solutions import checked_start

    # With envelopes, products outside the covering rows may get McCormick's linear relaxation.
    detected = detect(model_files.read_model_quietly(args.file), envelopes=True)
    # `--explain` asks for all that was inferred from the model, not only what was dropped.
    if args.explain:
        model_files.print_explanation(detected)
    else:
        model_files.print_unused_constraints(detected)
    if detected.maximize:
        print_note("the model maximises, so the bound is one from above")

    start = None
    if args.start is not None:
        with errors_naming_file(args.start):
            start = checked_start(detected, read_solution(args.start, detected.variables))
    gap = args.gap
    if gap is not None and detected.dropped:
        print_note("--gap is not used: with constraints dropped, the gap is known only at the end")
        gap = None
    return _BoundInput(
        source=detected.problem,
        gap=gap,
        sign=-1.0 if detected.maximize else 1.0,
        detected=detected,
        start=start,
    )


@dataclasses.dataclass
class _LatestState:
    """The method's callback, which keeps its newest state.

    Attributes:
        show: puts a text on the progress line.
        sign: -1 if the file maximises, and otherwise 1.
        result: the newest state, or None before the first.
        build_plan: for a cut list, builds the cutting plan that goes with that state.
    """

    show: Callable[[str], None]
    sign: float = 1.0
    result: "Result | None" = None
    build_plan: "Callable[[], Plan] | None" = None

    def __call__(self, result: "Result", build_plan: "Callable[[], Plan] | None" = None) -> None:
        """Keep the method's state in case of Ctrl-C, and show its bounds on the progress line.

        The method calls this as it goes. For a cut list it also passes `build_plan`, which builds
        the cutting plan that goes with this state. `upper_bound` is the cost of the best solution,
        and `self.show` puts a text on the terminal's progress line.
        """
        self.result = result
        self.build_plan = build_plan
        if result.rounds:
            text = f"round {result.rounds}, {result.cuts} cuts"
        else:
            text = f"step {result.steps}"
        text += f", bound {self.sign * result.bound:.6g}"
        if result.upper_bound is not None:
            text += f", best {self.sign * result.upper_bound:.6g}, gap {result.gap:.2%}"
        self.show(text)


def _bound_until_interrupted(
    given: _BoundInput, args: argparse.Namespace
) -> tuple["Result", "Plan | None"]:
    """Return the method's result and any cutting plan or, after Ctrl-C, the last that it reported.

    If it has reported nothing by then, the KeyboardInterrupt propagates. Column generation's
    intermediate results have no `upper_bound`, so that is set here, to the number of stocks that
    the plan uses, rounded up to a float.
    """
    from jaxcover.cutting_stock.plan import total_rounded_up
    from jaxcover.model.result import Outcome

    with progress_line() as show:
        latest = _LatestState(show, given.sign)
        try:
            return _bound(given, args, latest)
        except KeyboardInterrupt:
            if latest.result is None:
                raise
    result = dataclasses.replace(latest.result, status=Outcome.INTERRUPTED)
    if latest.build_plan is None:
        return result, None
    plan = latest.build_plan()
    return dataclasses.replace(result, upper_bound=total_rounded_up(plan)), plan


def _bound(
    given: _BoundInput, args: argparse.Namespace, callback: _LatestState
) -> tuple["Result", "Plan | None"]:
    """Bound a model or a cut list. Only column generation, for a cut list, also returns a plan."""
    from jaxcover import cutting_stock
    from jaxcover.cutting_stock.models import check_extended_formulation_size
    from jaxcover.cutting_stock.optimizing import optimize_to_gap

    source = given.source
    if not isinstance(source, cutting_stock.Instance):
        return _bound_problem(source, given, args, callback), None
    if _allows_column_generation(args):
        return optimize_to_gap(
            source,
            gap=given.gap,
            whole=args.whole,
            max_rounds=args.max_rounds,
            time_limit=args.time_limit,
            callback=callback,
        )
    if args.method == "extended":
        # This raises if the LP would have too many constraints, before the model is built in vain.
        check_extended_formulation_size(source)
    return _bound_problem(cutting_stock.bilinear_model(source), given, args, callback), None


def _bound_problem(
    problem: "Problem", given: _BoundInput, args: argparse.Namespace, callback: _LatestState
) -> "Result":
    """Run the chosen bounding method on a problem, and return its result.

    The public function `jaxcover.bound` does the same, but does not take `--rule`, `--max-rounds`
    and `--policy`, which steer a loop of LP solves. Any that the user did not give keeps the
    library's default.
    """
    from jaxcover.relax.choice import run_method
    from jaxcover.relax.context import SolveContext
    from jaxcover.relax.start import offer_or_repair

    loop_options = {name: getattr(args, name) for name in args.explicit_options}
    if args.policy:
        # `select` is the function by which the trained network chooses the cuts.
        loop_options["select"] = options.load_selector(args.policy)

    # The context holds the problem, the best solution so far (`incumbent`) and the time limit
    # (`clock`). That limit starts here, after a policy has been loaded.
    context = SolveContext.of(problem, time_limit=args.time_limit, callback=callback, gap=given.gap)
    if given.start is not None and given.start.solution is not None:
        # Check the user's start, repair it if it is not quite feasible, and make it the incumbent.
        # `mark_as_start` ensures that no worse solution is reported.
        offer_or_repair(context.incumbent, given.start.solution, context.clock)
        context.incumbent.mark_as_start()
    return run_method(context, _implied_method(args), args.cuts, **loop_options)


def _implied_method(args: argparse.Namespace) -> str:
    """Return the method to run, where other options may turn `--method auto` into a loop.

    `--rule`, `--max-rounds` and `--policy` steer a loop of LP solves. They select the cutting-plane
    loop, and so does a cut list. With `--cuts products`, which that loop does not take, only
    `--max-rounds` can be given, and it selects the method "lifted".
    """
    if args.method != "auto":
        return args.method
    has_loop_options = bool(args.explicit_options or args.policy)
    if args.cuts == "products":
        return "lifted" if has_loop_options else "auto"
    return "cuts" if has_loop_options or not is_model_file(args.file) else "auto"


# Printing and saving.


def _print_outcome(
    given: _BoundInput, result: "Result", plan: "Plan | None", args: argparse.Namespace
) -> None:
    """Print the result, a warning if its bound is missing or unconverged, and any cutting plan.

    `--plan` adds the plan to the output of `--json`, with the `labels`, which are the user's names
    for the orders.
    """
    from jaxcover.cutting_stock import Instance

    instance = given.source if isinstance(given.source, Instance) else None
    fields = _result_fields(result, given.sign)
    if args.whole and plan is not None:
        fields["stocks"] = int(plan.total)
    if args.json and args.plan:
        fields["plan"] = None if plan is None else cut_lists.plan_as_json(plan)
        if instance is not None and instance.labels:
            fields["labels"] = instance.labels
    print_result(fields, as_json=args.json)

    # Only the dual method sets `reason`, which says why its bound is infinite, and `residual`,
    # which is its distance from convergence.
    if result.reason:
        print_note(f"no finite bound: {result.reason}")
    elif result.residual is not None and result.status != "converged":
        print_note(_convergence_warning(result.residual))
    if instance is not None and plan is not None and not args.json:
        cut_lists.print_plan(instance, plan, has_integer_usage=args.whole)


def _result_fields(result: "Result", sign: float) -> dict[str, Any]:
    """Return the fields to print, with the file's own sign of the objective.

    `upper_bound` is the cost of the best solution, and is left out for a maximisation, where that
    would be no upper bound. `residual` is the dual method's distance from convergence. A field that
    is None is printed only in JSON output.
    """
    return {
        "status": result.status,
        "bound": sign * result.bound,
        "upper_bound": result.upper_bound if sign > 0 else None,
        "rounds": result.rounds,
        "cuts": result.cuts,
        "seconds": result.seconds,
        "method": result.method,
        "steps": result.steps or None,
        "residual": result.residual,
        "gap": result.gap,
    }


def _convergence_warning(residual: float) -> str:
    """Return the warning for a dual method that stopped early, with this relative residual.

    The residual is that method's distance from convergence. It tells the user roughly how much the
    bound could still improve. It is only an estimate, since the method's primal point is not quite
    feasible.
    """
    if residual < _LARGEST_MEANINGFUL_RESIDUAL:
        amount = f"about {100 * residual:.2g}%"
    else:
        amount = "any amount"
    return f"not converged: the bound holds, but may be off the relaxation's value by {amount}"


def _save_files(given: _BoundInput, result: "Result", args: argparse.Namespace) -> None:
    """Write the solution for `--solution` and the last LP relaxation for `--write`, if asked."""
    from jaxcover import relax

    if args.solution:
        if given.detected is not None and result.solution is not None:
            # `upper_bound` is the cost of that solution.
            objective = given.sign * (result.upper_bound or 0.0)
            save_solution(args.solution, given.detected.variables, result.solution, objective)
        else:
            print_note("there is no solution to save")
    if args.write:
        relax.write(result.relaxation(), args.write)
        if given.sign < 0:
            print_note(
                f"{args.write} minimises the negated objective, so its value has the other sign"
            )
