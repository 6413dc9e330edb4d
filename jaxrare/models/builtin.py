"""Models that need no file."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from jaxrare.models.builtin_families import (
    dodecahedron,
    exponential,
    exponential_sum,
    gamblers_ruin,
    gaussian_walk,
    mg1_delay,
    two_targets,
)
from jaxrare.models.chains.chain import Chain
from jaxrare.models.chains.stochastic import MAX_STATES
from jaxrare.models.family import Family
from jaxrare.models.totals import Total
from jaxrare.runtime.errors import InputError, is_number, number_between, shown, whole_number


def mm1b(b: int = 20, eps: float = 0.1) -> Chain:
    """The jump chain of an M/M/1/b queue with one customer; an arrival comes next with probability eps."""
    b = whole_number("b", b, 1, MAX_STATES - 1)
    if not (is_number(eps) and 0 <= eps <= 1):
        raise InputError(f"eps must be a probability, from 0 to 1, not {shown(eps)}.")
    inner = np.arange(1, b)
    sources = np.concatenate([inner, inner, [0, b]])
    destinations = np.concatenate([inner + 1, inner - 1, [0, b]])
    probabilities = np.concatenate([np.full(b - 1, eps), np.full(b - 1, 1 - eps), [1, 1]])
    return Chain(
        sparse.coo_array((probabilities, (sources, destinations))),
        start=1,
        labels={"empty": 0, "full": b, "init": 1},
        variables={"n": np.arange(b + 1)},
        question='P=? [ F "full" ]',
    )


def two_state(a: float = 0.01, b: float = 0.1, K: int = 30) -> Chain:
    """A chain that goes from 0 to 1 with probability a and back with b; how much of K steps is spent in 1?"""
    a, b = number_between("a", a, 0, 1), number_between("b", b, 0, 1)
    question = Total("one", steps=whole_number("K", K), over="states entered", average=True)
    return Chain([[1 - a, a], [b, 1 - b]], labels={"one": 1}, variables={"x": np.arange(2)}, question=question)


BUILTIN: dict[str, Callable[..., Chain | Family]] = {
    build.__name__.replace("_", "-"): build
    for build in (
        mm1b,
        two_state,
        exponential,
        exponential_sum,
        gaussian_walk,
        gamblers_ruin,
        two_targets,
        mg1_delay,
        dodecahedron,
    )
}
