"""Models that need no file. Those that need JAX import it only when one is built."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import sparse

from jaxrare.families.family import Model, set_log_value
from jaxrare.families.markov.models.chain import MAX_STATES, Chain
from jaxrare.families.markov.models.reliable import Component, Failed, markovian_system
from jaxrare.families.markov.questions.totals import Total
from jaxrare.runtime.errors import InputError, is_number, number_between, shown, whole_number

if TYPE_CHECKING:
    from jax import Array

    from jaxrare.families.networks.model import Network
    from jaxrare.families.static.model import Static
    from jaxrare.families.walks.model import Ruin, VectorWalk, Walk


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


def reliable_system(
    components: Sequence[Component],
    down: Callable[[Failed], Any],
    *,
    eps: float | None = None,
    repairers: int | None = None,
) -> Any:
    """A system of components, with the labels "up" (nothing failed) and "down".

    With rates alone it is a CTMC, which asks for "down" before a return to "up". If any component has a `lifetime` or a
    `repair_time`, it answers `P=? [ F<=T "down" ]`. A repair that has begun is then finished, and leaves it as new.

    Args:
        down: the failure condition, from {name: number failed}.
        eps: the rarity. A CTMC needs it.
        repairers: the size of a shared crew, which in a CTMC is pre-emptive; unlimited if None.
    """
    if all(each.lifetime is None and each.repair_time is None for each in components):
        number_between("eps", eps)
        return markovian_system(components, down, cast(float, eps), repairers)
    from jaxrare.families.processes.components import ageing_system

    return ageing_system(components, down, eps, repairers)


def _itself(x: "Array") -> "Array":
    return x


def _total(x: "Array") -> "Array":
    return x.sum()


def exponential(eps: float = 0.01, rate: float = 1.0) -> "Static":
    """An exponential variable is below eps."""
    from jaxrare.families.static.laws.light import Exponential
    from jaxrare.families.static.model import Static

    eps, rate = number_between("eps", eps), number_between("rate", rate)

    class Below(Static):
        def _log_moment(self, twists: np.ndarray, order: float) -> float:
            sampled = rate - float(twists[0])
            decay = (order * rate - (order - 1) * sampled) * eps
            mean = max(-decay, 0) + math.log(-math.expm1(-abs(decay)) / abs(decay)) if decay else 0.0
            return order * math.log(rate) - (order - 1) * math.log(sampled) + math.log(eps) + mean

    return Below(_itself, Exponential(rate), below=eps, exact=-math.expm1(-rate * eps))


def exponential_sum(n: int = 10, level: float = 50.0) -> "Static":
    """A sum of n standard exponential variables is above a level."""
    from jaxrare.families.static.laws.light import Exponential
    from jaxrare.families.static.laws.quantiles import log_gamma_tail
    from jaxrare.families.static.model import Static

    class Above(Static):
        def _log_moment(self, twists: np.ndarray, order: float) -> float | None:
            theta = float(twists[0])
            if np.ptp(twists) > 0:
                return None
            if (decay := 1 + (order - 1) * theta) <= 0:
                return math.inf
            return float(log_gamma_tail(n, decay * level)) - n * ((order - 1) * math.log1p(-theta) + math.log(decay))

    model = Above(_total, Exponential(size=whole_number("n", n, 1, 10**4)), above=level)
    set_log_value(model, float(log_gamma_tail(n, level)))
    return model


def gaussian_walk(n: int = 100, level: float = 1.0) -> "Walk":
    """The mean of n standard normal steps is at least a level."""
    from jaxrare.families.static.laws.light import Normal
    from jaxrare.families.walks.model import Walk

    return Walk(Normal(), n, level)


def gamblers_ruin(p: float = 0.4, b: int = 40, k: int = 40) -> "Ruin":
    """A walk that steps up by 1 with probability p, and else down, reaches b before -k."""
    from jaxrare.families.static.laws.light import Bernoulli
    from jaxrare.families.walks.model import Ruin

    return Ruin(2 * Bernoulli(p) - 1, whole_number("b", b), -whole_number("k", k))


def _in_either_half(mean: "Array") -> "Array":
    return (mean[0] >= 1) | (mean[1] >= 1.01)


def two_targets(n: int = 50) -> "VectorWalk":
    """The mean of n standard normal steps in the plane has x >= 1 or y >= 1.01, which is not a convex set."""
    from scipy.special import log_ndtr

    from jaxrare.families.static.laws.light import Normal
    from jaxrare.families.walks.model import VectorWalk

    model = VectorWalk(Normal(size=2), n, _in_either_half, points=[[1, 0], [0, 1.01]])
    root = math.sqrt(n)
    set_log_value(model, float(np.logaddexp(log_ndtr(-root), log_ndtr(root) + log_ndtr(-1.01 * root))))
    return model


def mg1_delay(x: float = 100.0, arrival: float = 0.75, index: float = 2.5) -> "Ruin":
    """The steady-state delay exceeds x in an M/G/1 queue whose service time has the tail (1+t)^-index."""
    from jaxrare.families.static.laws.heavy import Pareto
    from jaxrare.families.static.laws.light import Exponential
    from jaxrare.families.walks.model import Ruin

    return Ruin(Pareto(index) - Exponential(arrival), x)


def dodecahedron(q: float = 0.01) -> "Network":
    """Two opposite corners of a dodecahedron are cut apart; each edge fails with probability q."""
    from jaxrare.families.networks.model import Network

    # A Hamiltonian cycle, and the chords that its LCF notation gives.
    jumps = (10, 7, 4, -4, -7, 10, -4, 7, -7, 4)
    links = {tuple(sorted((node, (node + step) % 20))) for node in range(20) for step in (1, jumps[node % 10])}
    return Network(sorted(links), [0, 15], failure_probability=q)


BUILTIN: dict[str, Callable[..., Model]] = {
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
