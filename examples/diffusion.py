"""Three diffusions, by Euler steps. Try `jaxrare estimate examples/diffusion.py:well --rel-error 0.05`."""

import jax
import jax.numpy as jnp

import jaxrare
from jaxrare.laws import Normal


def well(beta=20.0):
    """A particle leaves the left of two wells, and reaches the right one before it falls back."""

    def step(x, noise):
        return x - 0.04 * x * (x * x - 1) + jnp.sqrt(0.02 / beta) * noise[0]

    return jaxrare.Process(step, -0.9, Normal(size=1), score=lambda x: x, above=1.0, avoid=lambda x: x <= -1)


def channels(beta=25.0):
    """Two passes lead around a hill, one a little lower than the other."""

    def energy(p):
        return 2 * (p @ p - 1) ** 2 + p[1] ** 2 * (1 + 0.03 * p[1])

    def step(p, noise):
        return p - 0.02 * jax.grad(energy)(p) + jnp.sqrt(0.04 / beta) * noise

    return jaxrare.Process(step, jnp.array([-1.0, 0.0]), Normal(size=2), score=lambda p: p[0], above=0.8, steps=400)


def ring(level=3.5):
    """Heat is carried around a ring of 32 sites. The state is kept on a sensor's curved scale."""

    def step(reading, noise):
        u = jnp.sinh(reading)
        return jnp.arcsinh(0.48 * u + 0.4 * jnp.roll(u, 1) + 0.1 * jnp.roll(u, -1) + 0.25 * noise)

    return jaxrare.Process(
        step, jnp.zeros(32), Normal(size=32), score=lambda r: jnp.sinh(r[0]), above=level, steps=100, at_end=True
    )
