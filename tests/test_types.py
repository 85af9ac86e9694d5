"""The annotations are true, and cost nothing."""

import dataclasses
import importlib
import inspect
import typing

import jax
import jaxtyping
import numpy as np
import pytest

import jaxcover as jc
from jaxcover.learn import CutEnv
from tests import surface
from tests.support import small_problem


def check_fields(record):
    """Hold each array to the dtype and shape in its annotation. Named axes must agree."""
    checked = 0
    with jaxtyping.jaxtyped("context"):
        for name, hint in typing.get_type_hints(type(record), include_extras=True).items():
            value = getattr(record, name)
            for option in (hint, *typing.get_args(hint)):
                if typing.get_origin(option) is typing.Annotated and value is not None:
                    _, kind, shape = typing.get_args(option)
                    assert isinstance(value, getattr(jaxtyping, kind)[typing.Any, shape]), name
                    checked += 1
    assert checked


def test_kernel_records_have_the_shapes_they_declare(backend):
    cover, x = jc.Cover([20, 30], [5, 6, 7], [[1], [2]]), backend(np.ones((4, 2, 3)))
    cut = jc.separate(cover, x, x)
    for record in (cut, jc.minimize(cover, x, x), jc.facet(cover, cut.k)):
        check_fields(record)
    check_fields(jc.Cover([20, 30], np.ones((2, 3))))
    with pytest.raises(AssertionError, match="rhs"):
        check_fields(dataclasses.replace(cut, rhs=cut.a))


def test_model_and_episode_records_have_the_shapes_they_declare():
    problem, state = small_problem(0), jax.eval_shape(CutEnv(3, 2, 5).init, jax.random.key(0))
    result, snapshot = jc.cutting_planes(problem), jax.eval_shape(lambda s: s.snapshot, state)
    for record in (problem, problem.rows[0], result):
        check_fields(record)
    for record in (state, state.instance, state.candidates, snapshot):
        check_fields(record)


def test_status_is_an_enum_and_a_string():
    status = jc.cutting_planes(small_problem(0), cuts="bounded").status
    assert status is jc.Outcome.CONVERGED and status == "converged"
    assert f"{status} {(status,)}" == "converged ('converged',)"


# `plot` names the type of an optional dependency.
@pytest.mark.parametrize("package", sorted(set(surface.PACKAGES) - {"jaxcover.plot"}))
def test_public_annotations_can_be_evaluated(package):
    """Tools that build a command line or a configuration from a signature do this."""
    module = importlib.import_module(package)
    exported = [getattr(module, name) for name in module.__all__]
    functions = [each for each in exported if inspect.isfunction(each)]
    for function in functions:
        assert "return" in typing.get_type_hints(function), function
