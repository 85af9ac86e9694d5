"""Call the separator under test, in whichever array library it is written, and collect answers.

A separator gets a `Cover`, which is a batch of rows `sum_i delta_i x_i y_i >= r` with integers
`lower <= x <= u`, and a point `(x, y)` for each. It returns a cut `a . x + b . y >= rhs` for each.
Its **rule** says which cut to choose, and "violation" asks for the most violated facet of the row's
convex hull. Each product in a row is a **term**. A **run** is a stress test of one separator on
many random rows. `runner.py` and `cases.py` make a `Subject` with `probe_separator`, and `chunk.py`
calls it.

A `Subject` is the function under test, `separator`, with how to call it: jaxcover's `separate` by
default. Its `rule` is the only one to test, or None for several. `arrays` names the library whose
arrays it gets, `is_traceable` says whether it runs under `jit`, and `sees_lower` whether it gets
the lower bounds. Its `check` is "all", which tests all that `separate` guarantees, or
"validity", which only asks that no cut remove a feasible point.

`DrawnRows` holds random rows, each with a point and with costs `c` and `d`. Under "validity" the
**answers** for them are a `BareCut`, with just `a`, `b` and `rhs`. Under "all" they are an
`Answers`, which has the fields of jaxcover's `Cut`: also the facet's `violation`, a `status`, and
for each term the integer **index** `k` that determines its two coefficients in the facet. It adds
the results of two more of jaxcover's functions on the same rows. `minimize` finds the feasible
point with the least `c . x + d . y`. `blend` takes indices that may be fractional, and builds the
cut that interpolates between the facets of the neighbouring integers.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import numpy as np

from jaxcover.backends.registry import SEPARATE
from jaxcover.hull.cover import Cover
from jaxcover.hull.facets import last_index
from jaxcover.kernels import blend, minimize, separate
from jaxcover.stress.checks import Answers, BareCut
from jaxcover.stress.families import DrawnRows
from jaxcover.support.arrays import as_array, loaded_module, namespace
from jaxcover.support.barrier import materialized
from jaxcover.support.checks import require_one_of
from jaxcover.support.pytrees import assemble
from jaxcover.support.types import Array

if TYPE_CHECKING:
    import torch

SeparatorFunction = Callable[..., Any]
"""A function that is called like `separate(cover, x, y, rule=rule)`, on a batch.

It returns the fields of `Cut`, or for the check "validity" just `(a, b, rhs)`."""
Library = Literal["jax", "numpy", "torch"]
Check = Literal["all", "validity"]
CHECKS = ("all", "validity")

_LIBRARIES = ("jax", "numpy", "torch")
_CUT_FIELDS = ("a", "b", "rhs", "k", "violation", "status")
_PER_TERM_FIELDS = ("a", "b", "k")
_INTEGER_FIELDS = ("k", "status")


class Subject(NamedTuple):
    """A separator, and how to call it.

    Attributes:
        rule: the only rule to test, or None for several.
        arrays: the library whose arrays it gets.
        is_traceable: whether it can run under `jit`.
        sees_lower: whether it is given the rows' lower bounds. If not, they must all be 0.
        check: "all" or "validity".
    """

    separator: SeparatorFunction = separate
    rule: str | None = None
    arrays: str = "jax"
    is_traceable: bool = True
    sees_lower: bool = False
    check: str = "all"

    @property
    def name(self) -> str:
        """The function's name and its settings that are not the default, for the run's report.

        The report holds the run's progress. A later run resumes from it only if this name matches.
        """
        parts = [getattr(self.separator, "__qualname__", type(self.separator).__name__)]
        if self.rule:
            parts.append(f"rule {self.rule}")
        if self.arrays != "jax":
            parts.append(f"on {self.arrays} arrays")
        if self.check != "all":
            parts.append(f"{self.check} only")
        return ", ".join(parts)

    @property
    def is_ours(self) -> bool:
        """Whether this is `separate` under the check "all", as it is by default.

        Then the run tests more of jaxcover too: lower bounds, the class `Separator`, which
        generates cuts for sparse models, `project`, which finds the nearest point of a row's hull,
        and `sample`, which draws random feasible points.
        """
        return self.separator is separate and self.check == "all"

    def answers(self, rows: DrawnRows, rule: str) -> Answers | BareCut:
        """Return the answers for a batch, in the same kind of arrays as `rows`.

        Under the check "validity" they are just the separator's cuts. If the separator is
        traceable, then so is this method.
        """
        result = self.call(rows, rule)
        if self.check == "validity":
            return _as_bare_cut(result, rows)
        expected = 'the fields of Cut, unless the check is "validity"'
        # `_field` reads one field in the rows' shape, and says `expected` if it is missing.
        cut = {name: _field(result, name, rows, expected) for name in _CUT_FIELDS}
        # These are the possibly fractional indices, one for each term, at which `blend` is tested.
        blend_k = real_indices(rows)
        lower = rows.lower if self.sees_lower else None
        minimum = minimize(Cover(rows.r, rows.u, rows.delta, lower), rows.c, rows.d)
        blended = blend(Cover(rows.r, rows.u, rows.delta), blend_k)
        return Answers(
            **cut,
            best_value=minimum.value,
            best_x=minimum.x,
            best_y=minimum.y,
            best_status=minimum.status,
            blend_k=blend_k,
            blend_a=blended.a,
            blend_b=blended.b,
        )

    def answers_on_host(self, rows: DrawnRows, rule: str) -> Any:
        """Compute `answers` for concrete rows on one device, and return them as NumPy arrays.

        A run needs this if its separator is not traceable. So do the repeated test of a row that
        failed in an earlier run, and the command `jaxcover check-device`.
        """
        if self.is_traceable:
            return jax.device_get(jax.jit(self.answers, static_argnums=1)(rows, rule))
        # Once its arguments are ready, a JAX callback in the separator runs on this thread. That
        # matters because JAX enables float64 for each thread separately.
        rows = jax.block_until_ready(rows) if self.arrays == "jax" else jax.device_get(rows)
        with np.errstate(all="ignore"):
            answers = self.answers(rows, rule)
        return jax.device_get(answers)

    def call(self, rows: DrawnRows, rule: str) -> Any:
        """Call the separator on these rows, and return its result as it is.

        `assemble` makes the `Cover` without running its constructor, whose checks would convert
        another library's arrays.
        """
        data = {"r": rows.r, "u": rows.u, "delta": rows.delta}
        if self.sees_lower:
            data["lower"] = rows.lower
        cover = assemble(Cover, **{name: self._converted(data[name]) for name in data})
        options = {"rule": rule} if _takes_rule(self.separator) else {}
        return self.separator(cover, self._converted(rows.x), self._converted(rows.y), **options)

    def _converted(self, array: Array) -> Any:
        """Return the array in the separator's library, as a copy if it could be overwritten.

        A user's separator that writes to its arguments then cannot change the rows that are
        checked.
        """
        if self.arrays == "jax":
            return array
        if self.arrays == "numpy":
            return np.array(array)
        return _as_tensor(array)


def probe_separator(
    separator: SeparatorFunction,
    rule: str | None,
    arrays: str | None,
    terms: int,
    check: str = "all",
) -> Subject:
    """Check the user's settings, find out by trial how to call the separator, and return that.

    Unless `arrays` names a library, the separator gets the arrays of the first one that it does not
    refuse. PyTorch is tried only if it has been imported. A separator that has no parameter `rule`
    is tested as if its rule were "violation". `terms` is the length of the trial's rows.

    Raises:
        ValueError: a setting is unknown, or the separator fails on every library that was tried.
    """
    if not callable(separator):
        raise TypeError(f"separator must be a function, not {type(separator).__name__}")
    require_one_of("check", check, CHECKS)
    if rule is not None:
        # The keys of `SEPARATE` are the known rules.
        require_one_of("rule", rule, SEPARATE)
    elif not _takes_rule(separator):
        rule = "violation"
    if arrays is not None:
        require_one_of("arrays", arrays, _LIBRARIES)
        libraries = [arrays]
    elif loaded_module("torch"):
        libraries = ["jax", "numpy", "torch"]
    else:
        libraries = ["jax", "numpy"]

    errors = []
    for library in libraries:
        candidate = Subject(separator, rule=rule, arrays=library, is_traceable=False, check=check)
        try:
            return _after_trial_call(candidate, terms)
        except Exception as error:  # whatever a user's code raises at arrays of the wrong kind
            first_line, _, _ = str(error).partition("\n")
            errors.append(f"on {library} arrays with {type(error).__name__}: {first_line}")
    raise ValueError(f"the separator fails {'; '.join(errors)}")


def _after_trial_call(candidate: Subject, terms: int) -> Subject:
    """Call the separator on two dummy rows, and return the subject with `is_traceable` set.

    This raises whatever the separator raises. One that takes JAX arrays is traced and not run. It
    counts as traceable only if it has no host callback, because inside a larger program a callback
    may run on another thread, where float64 is off. `terms` is the length of the rows.
    """
    # Only the row and the point reach the separator. The other fields are placeholders.
    per_term = np.ones((2, terms), "float32")
    per_row = np.ones(2, "float32")
    rows = DrawnRows(
        family=per_row,
        r=per_row,
        u=per_term,
        delta=per_term,
        x=per_term,
        y=per_term,
        c=per_term,
        d=per_term,
        is_inside=per_row,
        lower=np.zeros_like(per_term),
    )

    def call(rows: DrawnRows) -> None:
        candidate.call(rows, candidate.rule or "violation")

    if candidate.arrays != "jax":
        call(rows)
        return candidate
    has_callback = "_callback" in str(jax.make_jaxpr(call)(rows))
    return candidate._replace(is_traceable=not has_callback)


def _takes_rule(separator: SeparatorFunction) -> bool:
    """Return whether the function accepts the keyword `rule`, or True if it has no signature.

    A user's separator may have no such parameter, and is then called without it.
    """
    try:
        inspect.signature(separator).bind_partial(None, None, None, rule=None)
    except TypeError:
        return False
    except ValueError:  # native code may have no signature
        pass
    return True


def _as_tensor(array: Array) -> "torch.Tensor":
    """Return a copy of the array as a PyTorch tensor on the CPU.

    PyTorch is optional, so it is imported only for a separator that is written in it.
    """
    import torch

    return torch.from_numpy(np.array(array))


def _as_bare_cut(result: Any, rows: DrawnRows) -> BareCut:
    """Read the cuts from a separator's result: a tuple `(a, b, rhs)`, a mapping or an object.

    A user's separator may return any of these, and the checks need one form.
    """
    if isinstance(result, tuple | list) and not hasattr(result, "a"):
        if len(result) != len(BareCut._fields):
            raise ValueError(f"the separator must return (a, b, rhs), not {len(result)} values")
        a, b, rhs = result
        result = BareCut(a=a, b=b, rhs=rhs)
    fields = {
        name: _field(result, name, rows, "(a, b, rhs)", keeps_float64=True)
        for name in BareCut._fields
    }
    return BareCut(**fields)


def _field(
    result: Any, name: str, rows: DrawnRows, expected: str, *, keeps_float64: bool = False
) -> Array:
    """Return one attribute or item of a separator's result, in the shape and dtype of the rows.

    Args:
        expected: what the separator should have returned, for the error if the field is missing.
        keeps_float64: leave a float64 field as it is even for float32 rows, since rounding a valid
            cut to float32 could make it invalid.
    """
    value = result.get(name) if isinstance(result, Mapping) else getattr(result, name, None)
    if value is None:
        raise ValueError(f"the separator must return {expected}, but its result has no {name!r}")
    if hasattr(value, "cpu"):  # a PyTorch tensor
        value = value.cpu()
    value = as_array(name, value)
    # `a`, `b` and `k` have an entry for each term, and the other fields one for each row.
    template = rows.x if name in _PER_TERM_FIELDS else rows.r
    dtype = "int32" if name in _INTEGER_FIELDS else template.dtype
    if keeps_float64 and value.dtype == np.float64:
        dtype = value.dtype
    try:
        return namespace(template).broadcast_to(value, template.shape).astype(dtype)
    except ValueError:
        raise ValueError(f"the separator's {name} is {value.shape}, not {template.shape}") from None


def real_indices(rows: DrawnRows) -> Array:
    """Return a possibly fractional facet index for each term, with which to test `blend`.

    It lies `|x|` above the first index or below the last, by whether the term's cost `c` exceeds
    `d`, which serves as a coin toss. So it is an integer, or nearly one, wherever `x` is.
    `materialized` writes the result to memory, so that XLA cannot compute it one way for `blend`
    and another way for the checks.
    """
    xp = namespace(rows.x)
    # A term's indices run from 1 to `u + 1`, or to the largest that the dtype allows.
    last = last_index(rows.u)
    distance = xp.abs(rows.x)
    indices = xp.where(rows.c > rows.d, 1 + distance, last - distance)
    return materialized(xp.clip(indices, 1, last))
