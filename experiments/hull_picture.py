"""Draw the picture of the hull in docs/mathematics.md."""

import common

import jaxcover as jc
from jaxcover.plot import plot_hull


def main() -> None:
    args = common.parser(__doc__, "hull").parse_args()
    drawn, axes = common.figure(2, width=9, height=4)
    for ax, point, cut in zip(axes, [(2.2, 1.6), (5.5, 0.4)], ["a piece", "the cap"], strict=True):
        plot_hull(jc.Cover(8, u=[6]), point, ax=ax)
        ax.get_legend().set_title(f"r = 8 and u = 6, cut by {cut}", prop={"weight": "bold"})
    common.save_figure(args.out / "hull.png", drawn)


if __name__ == "__main__":
    common.run(main)
