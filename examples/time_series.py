"""Three time series. Try `jaxrare estimate examples/time_series.py:volatility --rel-error 0.05`."""

import jax.numpy as jnp

import jaxrare
from jaxrare.laws import Exponential, Normal, Weibull


def volatility(level=70.0):
    """The loss after 60 days, under a volatility that is itself random."""

    def step(state, noise):
        log_variance = 0.9 * state["log_variance"] + 0.25 * noise[0]
        return {"log_variance": log_variance, "loss": state["loss"] + jnp.exp(log_variance / 2) * noise[1]}

    start = {"log_variance": 0.0, "loss": 0.0}
    return jaxrare.Process(step, start, Normal(size=2), score=lambda s: s["loss"], above=level, steps=60, at_end=True)


def backlog(level=150.0):
    """The wait in a queue with heavy-tailed service reaches a level within one busy period."""

    def step(wait, noise):
        return wait + noise[0] - noise[1]

    noise = [Weibull(0.6, 1.0), Exponential(0.3)]
    return jaxrare.Process(step, 0.0, noise, score=lambda wait: wait, above=level, avoid=lambda wait: wait <= 0)


def storm(level=11.0, steps=100):
    """A long run of windy days makes the noise six times as large. The score shows nothing of it until then."""

    def step(state, noise):
        x, run = state
        return 0.7 * x + jnp.where(run >= 12, 6.0, 1.0) * noise[0], jnp.where(noise[1] > 1, run + 1, 0)

    return jaxrare.Process(step, (0.0, 0), Normal(size=2), score=lambda s: s[0], above=level, steps=steps)
