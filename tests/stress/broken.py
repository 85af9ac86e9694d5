"""Separators that are wrong on purpose, to prove that the checks can fail."""

import dataclasses

import jax.numpy as jnp

import jaxcover as jc


def _with(cut, x, y, **fields):
    """The cut changed, but with a violation and a status that agree with it."""
    new, is_facet = dataclasses.replace(cut, **fields), cut.status <= 1
    a, b = (
        jnp.where(is_facet[:, None], ours, old) for ours, old in ((new.a, cut.a), (new.b, cut.b))
    )
    violation = cut.rhs - jnp.sum(a * x + b * y, axis=-1)
    status = jnp.where(is_facet, violation > 1e-6, cut.status)
    return dataclasses.replace(new, a=a, b=b, violation=violation, status=status)


def index_off_by_one(cover, x, y, rule):
    cut = jc.separate(cover, x, y, rule)
    k = jnp.where(cut.k > 1, cut.k - 1, cut.k)
    facet = jc.facet(cover, k)
    return _with(cut, x, y, k=k, a=facet.a, b=facet.b)


def wrong_cap(cover, x, y, rule):
    cut = jc.separate(cover, x, y, rule)
    return _with(
        cut, x, y, b=jnp.where((cut.k > cover.u) & (cover.u > 0), cut.b * (1 - 1 / cover.u), cut.b)
    )


def too_flat(cover, x, y, rule):
    """It cuts off a vertex, whichever of the two pieces through it the kernel names."""
    cut = jc.separate(cover, x, y, rule)
    return _with(cut, x, y, b=cut.b * 0.99)


def rounded_down(cover, x, y, rule):
    cut = jc.separate(cover, x, y, rule)
    eps = jnp.finfo(x.dtype).eps
    return _with(cut, x, y, a=cut.a * (1 - 5 * eps), b=cut.b * (1 - 11 * eps))


def never_deepest(cover, x, y, rule):
    return jc.separate(cover, x, y)


def first_piece(cover, x, y, rule):
    cut = jc.separate(cover, x, y)
    k = jnp.minimum(cut.k, 1)
    facet = jc.facet(cover, k)
    return _with(cut, x, y, k=k, a=facet.a, b=facet.b)


def shallow(cover, x, y, rule):
    """Twice the most violated indices, which is often shallower than they are."""
    cut = jc.separate(cover, x, y)
    k = jnp.where(cut.k > 0, jnp.minimum(2 * cut.k, jnp.minimum(cover.u + 1, 2**23)), cut.k)
    facet = jc.facet(cover, k)
    return dataclasses.replace(_with(cut, x, y, k=k, a=facet.a, b=facet.b), status=cut.status)
