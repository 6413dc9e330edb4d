"""Pumps that wear out, written in two ways. Try `jaxrare estimate examples/repairable.py:pumps --rel-error 0.05`."""

import jax
import jax.numpy as jnp
from scipy import stats

import jaxrare


def pumps_built(life=60.0):
    """Ten pumps wear out and one crew repairs them, with Erlang times. Ask for `P=? [ F<=200 "down" ]`."""
    pump = jaxrare.Component(
        "pump", 10, lifetime=stats.gamma(2, scale=life / 2), repair_time=stats.gamma(3, scale=0.05)
    )
    return jaxrare.reliable_system([pump], down=lambda failed: failed["pump"] >= 6, repairers=1)


def pumps(life=60.0):
    """The same question, as a discrete-event simulator that draws from a key.

    It keeps ages and draws the remaining times afresh at each event: copies of a state that held its future event
    times would all do the same.
    """

    def remaining(key, phases, mean, age):
        first, second = jax.random.split(key)
        done = jnp.arange(phases)
        odds = (age * phases / mean) ** done / jax.scipy.special.factorial(done)
        left = done >= jax.random.choice(first, phases, p=odds / odds.sum())
        return (jax.random.exponential(second, (phases,)) * left).sum() * mean / phases

    def step(state, key):
        keys, up = jax.random.split(key, 11), state["up"]
        lives = jnp.where(up, jax.vmap(lambda k, age: remaining(k, 2, life, age))(keys[:10], state["ages"]), jnp.inf)
        repair = jnp.where(up.all(), jnp.inf, remaining(keys[10], 3, 0.15, state["repairing"]))
        wait, failure = jnp.minimum(lives.min(), repair), lives.min() < repair
        pump = jnp.where(failure, jnp.argmin(lives), jnp.argmin(up))
        return {
            "now": state["now"] + wait,
            "up": up.at[pump].set(~failure),
            "ages": (state["ages"] + wait).at[pump].set(0.0),
            "repairing": jnp.where(failure & ~up.all(), state["repairing"] + wait, 0.0),
        }

    def down(state):
        return jnp.where(state["now"] <= 200, 10 - state["up"].sum(), 0)

    start = {"now": 0.0, "up": jnp.ones(10, bool), "ages": jnp.zeros(10), "repairing": 0.0}
    return jaxrare.Process(step, start, score=down, above=6, avoid=lambda s: s["now"] > 200)
