"""Bounds for models with many covering rows."""

from jaxcover.relax.cutting_planes import cutting_planes
from jaxcover.relax.extended import extended_form
from jaxcover.relax.fixing import fix_x
from jaxcover.relax.linear import solve, write
from jaxcover.relax.problem import Problem, Row
from jaxcover.relax.result import Result

__all__ = ["Problem", "Result", "Row", "cutting_planes", "extended_form", "fix_x", "solve", "write"]
