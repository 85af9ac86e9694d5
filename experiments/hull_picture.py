"""Draw the picture of the hull in docs/mathematics.md."""

import common

import jaxcover as jc
from jaxcover.plot import plot_hull


def main() -> None:
    args = common.parser(__doc__, "hull").parse_args()
    drawn, axes = common.figure(2, width=9, height=3.6)
    plot_hull(jc.Cover(8, u=[6]), point=(2.2, 1.6), ax=axes[0]).set_title("r = 8, u = 6: a piece")
    plot_hull(jc.Cover(8, u=[6]), point=(5.5, 0.1), ax=axes[1]).set_title("r = 8, u = 6: the cap")
    common.save_figure(args.out / "hull.png", drawn)


if __name__ == "__main__":
    common.run(main)
