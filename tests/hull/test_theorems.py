"""The paper's theorems, checked on the enumerated set with exact ranks."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

import jaxcover as jc
from jaxcover import exact

BOUNDS = [[1], [2], [4], [1, 1], [1, 3], [2, 3], [3, 0], [1, 0], [2, 0, 1], [1, 1, 1], [2, 1, 2]]


def rank(vectors):
    rows, found = [list(v) for v in vectors], 0
    while rows:
        pivot = rows.pop()
        column = next((i for i, value in enumerate(pivot) if value), None)
        if column is not None:
            found += 1
            rows = [
                [v - p * row[column] / pivot[column] for v, p in zip(row, pivot, strict=True)]
                for row in rows
            ]
    return found


def generators(row):
    """The set's points as (x, y, 1) and its rays as (0, e_i, 0)."""
    n = len(row.u)
    rays = [tuple(Fraction(j == n + i) for j in range(2 * n + 1)) for i in range(n)]
    return [(*x, *y, Fraction(1)) for x, y in row.points()] + rays


def nearest(values):
    return tuple(Fraction(float(v)).limit_denominator(10_000) for v in values)


def case(u):
    delta = [1, 2, 3][: len(u)]
    return jc.Hull(jc.Cover(7, u, delta)), exact.Row(7, u, delta)


@pytest.mark.parametrize("u", BOUNDS, ids=str)
def test_listed_vertices_are_exactly_the_extreme_points(u):
    hull, row = case(u)
    every = generators(row)
    columns = np.array(every, float).T
    extreme = {
        point[:-1]
        for i, point in enumerate(every)
        if point[-1]
        and linprog(
            np.zeros(len(every) - 1), A_eq=np.delete(columns, i, 1), b_eq=columns[:, i]
        ).status
        == 2
    }
    listed = list(hull.vertices())
    assert {nearest([*x, *y]) for x, y in listed} == extreme
    assert hull.num_vertices == len(listed) == len(extreme)
    assert all(row.is_feasible(x, y) for x, y in listed)
    assert hull.num_rays == len(list(hull.rays())) == len(u)
    if min(u):
        assert len(extreme) == 2 ** (len(u) - 1) * sum(u)


@pytest.mark.parametrize("u", BOUNDS, ids=str)
def test_listed_inequalities_are_distinct_facets(u):
    hull, row = case(u)
    every, faces = generators(row), set()
    for cut in hull.facets():
        normal = nearest([*cut.a, *cut.b, -cut.rhs])
        slack = [sum(p * q for p, q in zip(normal, g, strict=True)) for g in every]
        tight = frozenset(g for g, s in zip(every, slack, strict=True) if s == 0)
        assert min(slack) >= 0 and rank(tight) == rank(every) - 1
        faces.add(tight)
    assert hull.num_facets == len(faces) == len(list(hull.facets()))


@pytest.mark.parametrize("u", BOUNDS, ids=str)
def test_no_facet_is_missing(u):
    """Qhull on a slice of the cone of generators finds the same faces, and perhaps infinity."""
    hull, row = case(u)
    every = generators(row)
    points = np.array([[v / sum(g) for v in g] for g in every], float)
    dimension = rank(every) - 1
    flat = (points - points[0]) @ np.linalg.svd(points - points[0])[2][:dimension].T
    planes = ConvexHull(flat).equations if dimension > 1 else [[1, -flat.min()], [1, -flat.max()]]
    faces = {tuple(np.flatnonzero(abs(flat @ plane[:-1] + plane[-1]) < 1e-9)) for plane in planes}
    assert hull.num_facets == sum(any(every[i][-1] for i in face) for face in faces)


def test_oracle_agrees_with_plain_enumeration():
    rng, row = np.random.default_rng(0), exact.Row(11, [70, 2], [1, 3])
    for c, d, x, y in rng.integers(0, 30, (8, 4, 2)).tolist():
        c, y = [c[0], c[1] - 9], [Fraction(v, 97) for v in y]
        assert row.minimize(c, d).value == min(np.dot(c, p) + np.dot(d, q) for p, q in row.points())
        assert row.most_violated(x, y)[1] == max(row.violation(k, x, y) for k in row.indices())
    a, b = row.facet([3, 2])
    assert row.is_valid(a, b) and not row.is_valid(a, [b[0] * (1 - Fraction(1, 10**30)), b[1]])


def test_lists_are_lazy():
    big, endless = jc.Hull(jc.Cover(5, [10**9] * 40)), jc.Hull(jc.Cover(5), n=2)
    assert big.num_vertices == 2**39 * 40 * 10**9 and big.num_facets == (10**9 + 1) ** 40 + 120
    assert (endless.num_vertices, endless.num_facets, endless.num_rays) == (math.inf, math.inf, 4)
    for hull in (big, endless):
        assert len({(*f.a, *f.b) for f in itertools.islice(hull.facets(), 200)}) == 200
        assert len(list(itertools.islice(hull.vertices(), 200))) == 200


@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize(
    ("method", "names"),
    [
        ("facet", "k"),
        ("violation", "kxy"),
        ("most_violated", "xy"),
        ("deepest", "xy"),
        ("contains", "xy"),
        ("is_feasible", "xy"),
        ("minimize", "cd"),
        ("is_valid", "ab"),
        ("removed_point", "ab"),
    ],
)
def test_the_exact_row_refuses_an_argument_of_another_length(method, names, length):
    row = exact.Row(20, u=[5, 6])
    for wrong in names:
        arguments = [[1] * (length if name == wrong else 2) for name in names]
        with pytest.raises(ValueError, match=f"u has 2 terms, but {wrong} has {length}"):
            getattr(row, method)(*arguments)
