"""Write a random cutting-stock instance in Umetani's format."""

import argparse

from jaxcover.cli.terminal import whole


def add_arguments(parser: argparse.ArgumentParser) -> None:
    recipes = parser.add_subparsers(title="recipes", dest="recipe", required=True)
    cutgen = recipes.add_parser("cutgen", help="Gau and Wäscher's CUTGEN1", allow_abbrev=False)
    cutgen.add_argument(
        "--class",
        dest="family",
        type=whole(1, 18),
        default=1,
        metavar="C",
        help="1 to 18 (default 1)",
    )
    cutgen.add_argument(
        "--index", type=whole(1, 100), default=1, metavar="I", help="1 to 100 (default 1)"
    )
    rand = recipes.add_parser(
        "rand", help="the paper's Rand recipe, drawn again", allow_abbrev=False
    )
    rand.add_argument("--orders", type=whole(1), default=10, metavar="M", help="default 10")
    rand.add_argument("--seed", type=whole(0, 2**32 - 1), default=0, metavar="S", help="default 0")
    for recipe in (cutgen, rand):
        recipe.add_argument("-o", "--output", metavar="FILE", help="default: stdout")


def run(args: argparse.Namespace) -> int:
    from jaxcover.cutting_stock import cutgen, rand

    instance = (
        cutgen(args.family, args.index) if args.recipe == "cutgen" else rand(args.orders, args.seed)
    )
    if args.output:
        instance.write(args.output)
    else:
        print(instance.text(), end="")
    return 0
