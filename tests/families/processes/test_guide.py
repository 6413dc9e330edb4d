import math

import jax
import numpy as np
from hypothesis import given, settings
from scipy import special
from support import SIGMAS, seeds

from jaxrare.families.processes.guide import Mixture

COUNT = 100_000


@jax.jit
def weighed_draws(sampled, claimed, bits):
    drawn = jax.vmap(sampled.draw)(bits)
    return drawn, jax.numpy.exp(-jax.vmap(claimed.log_density)(drawn))


def random_mixture(random):
    return Mixture(
        shift=random.uniform(-0.5, 0.5, 3),
        aimed=np.float64(random.uniform(0.2, 0.7)),
        shares=random.dirichlet([5, 5, 5]),
        sides=random.dirichlet([5, 5], 3).T,
        log_depths=np.log(random.uniform(2, 5, (2, 3))),
        deeper=np.float64(random.uniform(-0.2, 0.2)),
        spreads=random.uniform(0.1, 0.4, (2, 3)),
        defensive=np.float64(0.2),
        reach=np.float64(9),
    )


def worst_error(sampled, claimed, random):
    """In standard errors, of the weighted shares of the draws beyond some points in each tail."""
    with jax.enable_x64():
        drawn, weights = jax.device_get(weighed_draws(sampled, claimed, random.integers(0, 2**64, COUNT, np.uint64)))
    errors = []
    for point in (0, 2, 3, 4, 6):
        for column in np.hstack([drawn, -drawn]).T:
            values = weights * (column > point)
            errors.append(abs(values.mean() - special.ndtr(-point)) / values.std() * math.sqrt(COUNT))
    return max(errors)


@settings(max_examples=8)
@given(seeds)
def test_weights_give_back_the_normal_law_far_into_each_tail(seed):
    mixture = random_mixture(random := np.random.default_rng(seed))
    assert worst_error(mixture, mixture, random) < SIGMAS + 0.5


def test_weights_for_other_depths_do_not():
    mixture = random_mixture(random := np.random.default_rng(0))
    assert worst_error(mixture, mixture._replace(deeper=mixture.deeper + 0.3), random) > 2 * SIGMAS


def test_a_draw_that_is_far_too_deep_has_no_weight():
    mixture = random_mixture(np.random.default_rng(0))._replace(shift=np.full(3, 4.0), spreads=np.full((2, 3), 2.0))
    with jax.enable_x64():
        assert jax.jit(Mixture.log_density)(mixture, np.array([-300.0, 0, 0])) > 500
