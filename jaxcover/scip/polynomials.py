"""Read the nonlinear constraints of a SCIP model as polynomials of degree at most two.

PySCIPOpt's `getTermsQuadratic` leaves out an expression's constant, and a covering row that was
read without it would give invalid cuts. So SCIP writes the model in its own text format, CIP, and
each expression is parsed from there by recursive descent, with this grammar:

    sum      =  product (("+" | "-") product)*
    product  =  power ("*" power)*
    power    =  ("+" | "-") power  |  atom ("^" atom)?
    atom     =  number  |  "<" name ">"  |  "(" sum ")"

A `Polynomial` maps each monomial to its coefficient. A monomial is a sorted tuple of column
numbers: `()` for the constant, `(i,)` for a variable and `(i, j)` for a product. A column number is
a variable's index in the model. The parser consumes tokens from the front of a queue. The search
for covering rows, `sum_i delta_i x_i y_i >= r`, calls `quadratic_bodies`.
"""

import collections
import contextlib
import re
import tempfile
from pathlib import Path

import pyscipopt

from jaxcover.model.quadratic.model import Polynomial
from jaxcover.scip.library import cip_text, temporary_parameters

_VARIABLE_LINE = re.compile(r"^  \[[a-z ]+\] (<\w+>): obj=.*original bounds", re.MULTILINE)
_NONLINEAR_LINE = re.compile(r"^  \[nonlinear\] <\w+>: (.*);$", re.MULTILINE)
_CONSTANT = r"[-+]?[\d.]+(?:e[-+]?\d+)?|[-+]?inf\w*"
_CONSTRAINT = re.compile(
    rf"(?:(?:{_CONSTANT}) <= )?(?P<body>.*?)(?: [<>=]= (?:{_CONSTANT})| \[free\])"
)
_TOKEN = re.compile(r"<[^<>= ]+>|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[a-z]+|\S")
_MAX_EXPANDED_TERMS = 1_000_000

# The user's own values for these would change the text that SCIP writes.
_DEFAULT_WRITE_PARAMETERS = {
    "write/allconss": False,
    "write/genericnamesoffset": 0,
    "write/implintlevel": 0,
}


class _NotQuadratic(Exception):
    """The expression is no polynomial of degree two or less."""


def quadratic_bodies(
    model: pyscipopt.Model, constraints: list[pyscipopt.Constraint]
) -> dict[int, Polynomial]:
    """Return the expression of each nonlinear constraint that is quadratic, by its list index.

    `constraints` must be all those of the problem before presolving, in SCIP's order, since they
    are matched with the lines of the CIP text by their position.
    """
    nonlinear = [index for index, constraint in enumerate(constraints) if constraint.isNonlinear()]
    if not nonlinear:
        return {}
    # Reset the user's `write/` parameters for the moment, since they would change the text.
    with (
        tempfile.TemporaryDirectory() as folder,
        temporary_parameters(model, _DEFAULT_WRITE_PARAMETERS),
    ):
        text = cip_text(model, Path(folder) / "model.cip", generic_names=True)
    column_by_name = {name: column for column, name in enumerate(_VARIABLE_LINE.findall(text))}
    constraint_texts = _NONLINEAR_LINE.findall(text)
    has_all_variables = len(column_by_name) == model.getNVars(transformed=False)
    if len(constraint_texts) != len(nonlinear) or not has_all_variables:
        raise ValueError(
            "this version of SCIP writes its models in a way that jaxcover cannot follow"
        )

    bodies = {}
    for index, constraint_text in zip(nonlinear, constraint_texts, strict=True):
        with contextlib.suppress(_NotQuadratic):
            bodies[index] = _parse_constraint(constraint_text, column_by_name)
    return bodies


def _parse_constraint(text: str, column_by_name: dict[str, int]) -> Polynomial:
    """Return the polynomial of a constraint `lower <= expression <= upper` in CIP's syntax.

    Terms that cancel are left out. It raises `_NotQuadratic` for anything outside the grammar, such
    as `exp(...)`, and for a degree above two.
    """
    constraint = _CONSTRAINT.fullmatch(text)
    if constraint is None:
        raise _NotQuadratic
    tokens = collections.deque(_TOKEN.findall(constraint["body"]))
    try:
        polynomial = _ExpressionParser(tokens, column_by_name).parse_sum()
    except (IndexError, KeyError, ValueError, RecursionError):
        raise _NotQuadratic from None
    if tokens:
        raise _NotQuadratic
    return {monomial: value for monomial, value in polynomial.items() if value}


class _ExpressionParser:
    """Has a method for each rule of the grammar, which consumes its tokens from the front."""

    def __init__(self, tokens: collections.deque[str], column_by_name: dict[str, int]) -> None:
        """Take one expression's tokens, and the column of each variable's `<name>`."""
        self._tokens = tokens
        self._column_by_name = column_by_name

    def _accept(self, *wanted: str) -> str | None:
        """Consume and return the next token if it is one of these, and otherwise return None."""
        if self._tokens and self._tokens[0] in wanted:
            return self._tokens.popleft()
        return None

    def parse_sum(self) -> Polynomial:
        """Consume products that are joined by "+" or "-", and return their signed sum."""
        total: Polynomial = collections.defaultdict(float)
        sign: str | None = "+"
        while sign:
            for monomial, value in self._parse_product().items():
                total[monomial] += -value if sign == "-" else value
            sign = self._accept("+", "-")
        return total

    def _parse_product(self) -> Polynomial:
        """Consume powers that are joined by "*", and return their expanded product."""
        product = self._parse_power()
        while self._accept("*"):
            product = _multiply(product, self._parse_power())
        return product

    def _parse_power(self) -> Polynomial:
        """Consume an atom with any signs before it, and with an exponent of 1 or 2 or none."""
        sign = self._accept("+", "-")
        if sign:
            factor = _constant(-1.0 if sign == "-" else 1.0)
            return _multiply(factor, self._parse_power())
        base = self._parse_atom()
        if not self._accept("^"):
            return base
        exponent = self._parse_atom()
        if exponent == _constant(1):
            return base
        if exponent == _constant(2):
            return _multiply(base, base)
        raise _NotQuadratic

    def _parse_atom(self) -> Polynomial:
        """Consume a variable, a number or a sum in parentheses.

        Any other token, such as a function's name, fails as a number with a ValueError.
        """
        token = self._tokens.popleft()
        if token.startswith("<"):
            return {(self._column_by_name[token],): 1.0}
        if token != "(":
            return _constant(float(token))
        inner = self.parse_sum()
        if not self._accept(")"):
            raise _NotQuadratic
        return inner


def _constant(value: float) -> Polynomial:
    """Return the polynomial that is just this number."""
    return {(): value}


def _multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    """Expand a product of polynomials.

    Raises:
        _NotQuadratic: its degree is above 2, or it has more than `_MAX_EXPANDED_TERMS` terms before
            like terms are combined.
    """
    degree = max(map(len, left)) + max(map(len, right))
    if degree > 2 or len(left) * len(right) > _MAX_EXPANDED_TERMS:
        raise _NotQuadratic
    product: Polynomial = collections.defaultdict(float)
    for left_monomial, left_value in left.items():
        for right_monomial, right_value in right.items():
            monomial = tuple(sorted(left_monomial + right_monomial))
            product[monomial] += left_value * right_value
    return product
