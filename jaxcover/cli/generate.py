"""The command `jaxcover generate`, which writes a random instance to a file or to stdout.

A recipe is a subcommand that names a family of instances. `cutgen` and `rand` give a cut list,
which is a cutting-stock instance, in Umetani's text format: the stock length, the number of orders,
and each order's length and demand. They draw the two families that Rahman and Mahajan's paper tests
on, named CUTGEN and Rand. `sparse` and `budget` give a model with any number of covering rows
`sum_i delta_i x_i y_i >= r`, in the LP file format.

The files serve as test input for the commands `bound` and `solve`. Each `_register` function adds a
recipe's parser, whose default for `run` is the function that `main` then calls.
"""

import argparse
import sys
from typing import TYPE_CHECKING

from jaxcover.cli import options
from jaxcover.cli.terminal import EXIT_OK, progress_line

if TYPE_CHECKING:
    from jaxcover.cutting_stock import Instance

_LARGEST_SEED = 2**32 - 1
_MODEL_RECIPES = {
    "sparse": "Write an LP file with many short covering rows that share their y.",
    "budget": "Write such a model with weighted rows of different lengths, and budgets on y.",
}


def register(commands: options.Subcommands) -> None:
    """Add the command `generate`, with a subcommand for each recipe, to the command line."""
    parser = options.add_command(
        commands,
        "generate",
        summary="Write a random cut list in Umetani's format, or a random model as an LP file.",
    )
    recipes = parser.add_subparsers(title="recipes", dest="recipe", required=True)
    _register_cutgen(recipes)
    _register_rand(recipes)
    for name, summary in _MODEL_RECIPES.items():
        _register_model_recipe(recipes, name, summary)


def _register_cutgen(recipes: options.Subcommands) -> None:
    """Add the recipe `cutgen`, whose instances are fixed by their class and their index.

    A class is one setting of the generator's parameters: the range of lengths, the number of orders
    and the mean demand.
    """
    parser = options.add_command(
        recipes, "cutgen", summary="Write a cut list from Gau and Wäscher's generator CUTGEN1."
    )
    parser.set_defaults(run=_run_cutgen)
    parser.add_argument(
        "--class",
        dest="family",
        type=options.integer_in_range(1, 18),
        default=1,
        metavar="C",
        help="Choose the class of instances, from 1 to 18. The default is 1.",
    )
    options.add_integer(
        parser,
        "--index",
        most=100,
        default=1,
        metavar="I",
        help="Choose the instance in that class, from 1 to 100.",
    )
    _add_output(parser)


def _register_rand(recipes: options.Subcommands) -> None:
    """Add the recipe `rand`, which draws a cut list with any number of orders."""
    parser = options.add_command(
        recipes, "rand", summary="Write a cut list that is drawn like the paper's Rand instances."
    )
    parser.set_defaults(run=_run_rand)
    options.add_integer(parser, "--orders", default=10, metavar="M", help="Draw this many orders.")
    options.add_seed(parser, most=_LARGEST_SEED)
    _add_output(parser)


def _register_model_recipe(recipes: options.Subcommands, name: str, summary: str) -> None:
    """Add one of the recipes that write a model, which all have the same options.

    These are `sparse` and `budget`. A term is one product `x_i y_i` of a covering row.
    """
    parser = options.add_command(recipes, name, summary)
    parser.set_defaults(run=_run_model_recipe)
    options.add_integer(
        parser, "--rows", default=1000, metavar="M", help="Draw this many covering rows."
    )
    options.add_integer(parser, "--terms", default=8, help="Set the number of terms in a row.")
    options.add_seed(parser, most=_LARGEST_SEED)
    _add_output(parser)


def _add_output(parser: argparse.ArgumentParser) -> None:
    """Add the option `--output` to a recipe."""
    parser.add_argument("-o", "--output", metavar="FILE", help="Write to this file, not to stdout.")


def _run_cutgen(args: argparse.Namespace) -> int:
    """Write the chosen instance of CUTGEN1, and return the exit status.

    CUTGEN1 is Gau and Wäscher's generator. `args.family` is one of its 18 classes of instances, and
    `args.index` numbers the instances in that class.
    """
    from jaxcover.cutting_stock import cutgen

    _write_cut_list(cutgen(args.family, args.index), args.output)
    return EXIT_OK


def _run_rand(args: argparse.Namespace) -> int:
    """Write a cut list with uniformly random lengths and demands, and return the exit status."""
    from jaxcover.cutting_stock import rand

    _write_cut_list(rand(args.orders, args.seed), args.output)
    return EXIT_OK


def _write_cut_list(instance: "Instance", path: str | None) -> None:
    """Write an instance in Umetani's format to a file, or to stdout if there is no path."""
    if path:
        instance.write(path)
    else:
        print(instance.text(), end="")


def _run_model_recipe(args: argparse.Namespace) -> int:
    """Draw a `sparse` or `budget` model, write it line by line, and return the exit status.

    A `sparse` model has many rows of `args.terms` products `x_i y_i`, and each `y` occurs in
    several rows. A `budget` model's rows have up to that many, with random coefficients `delta`. It
    also has *budgets*, which are upper limits on the sums of groups of `y`.
    """
    from jaxcover.model.families import budget_problem, sparse_problem
    from jaxcover.model.text import lp_lines
    from jaxcover.support import files

    if args.output and not args.output.lower().endswith(".lp"):
        raise ValueError(f"the model is written in LP format, so {args.output} must end in .lp")
    draw_problem = sparse_problem if args.recipe == "sparse" else budget_problem
    lines = lp_lines(draw_problem(args.rows, args.terms, args.seed))
    if args.output:
        with progress_line() as show:
            show(f"writing {args.rows:,} rows")
            files.write_lines(args.output, lines)
    else:
        sys.stdout.writelines(f"{line}\n" for line in lines)
    return EXIT_OK
