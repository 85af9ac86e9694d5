"""A cutting plan as a table or as JSON."""

import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcover.cutting_stock import Instance, Plan


def plan_as_json(plan: "Plan") -> list[dict[str, Any]]:
    parts = zip(plan.patterns, plan.usage, strict=True)
    return [{"pattern": pattern, "usage": float(usage)} for pattern, usage in parts]


def print_plan(instance: "Instance", plan: "Plan") -> None:
    from jaxcover.cutting_stock.instance import decimal_text

    print(f"\nPlan for stock of length {decimal_text(instance.stock)}, checked exactly:")
    print(f"{'stocks':>12} {'waste':>8}  pieces x length (order)")
    for pattern, usage in zip(plan.patterns, plan.usage, strict=True):
        used = [(j, count, instance.lengths[j]) for j, count in enumerate(pattern) if count]
        waste = instance.stock - sum(count * length for _, count, length in used)
        pieces = " + ".join(
            f"{count} x {decimal_text(length)} (#{j + 1})" for j, count, length in used
        )
        print(f"{float(usage):12.4f} {decimal_text(waste):>8}  {pieces}")
    rounded = sum(map(math.ceil, plan.usage))
    print(
        "Stock counts (y) are continuous, as in the paper's model. "
        f"Rounded up, they total {rounded}."
    )
