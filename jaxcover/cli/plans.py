"""A cutting plan as a table or as JSON."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcover.cutting_stock import Instance, Plan


def plan_as_json(plan: "Plan") -> list[dict[str, Any]]:
    parts = zip(plan.patterns, plan.usage, strict=True)
    return [{"pattern": pattern, "usage": float(usage)} for pattern, usage in parts]


def print_plan(instance: "Instance", plan: "Plan", *, whole: bool) -> None:
    from jaxcover.cutting_stock.instance import decimal_text

    blade = f" and a kerf of {decimal_text(instance.kerf)}" if instance.kerf else ""
    print(f"\nPlan for stock of length {decimal_text(instance.stock)}{blade}, checked exactly:")
    print(f"{'stocks':>12} {'waste':>8}  pieces x length (order)")
    for pattern, usage in zip(plan.patterns, plan.usage, strict=True):
        used = [(j, count, instance.lengths[j]) for j, count in enumerate(pattern) if count]
        waste = instance.stock - sum(count * length for _, count, length in used)
        pieces = " + ".join(
            f"{count} x {decimal_text(length)} (#{j + 1})" for j, count, length in used
        )
        print(f"{float(usage):12.{0 if whole else 4}f} {decimal_text(waste):>8}  {pieces}")
    if not whole:
        print(
            "These counts are continuous, as in the paper's model. Pass --whole for whole stocks."
        )
