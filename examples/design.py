"""Two designs by gradient steps on the log of a rare probability. Run `python examples/design.py`.

A sampled `differentiable` holds only near where it learned. So each round learns again, and its steps stay near.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrare
from jaxrare.laws import Normal

# Spreading a repair budget.

FAILURE_RATES, BUDGET = (2e-4, 3e-4, 4e-4, 5e-4), 20.0
MISSION = 'P=? [ F<=2 "down" ]'


def plant(repair_rates):
    """It is down once all three units of any kind are."""
    kinds = [jaxrare.Component(f"kind{k}", 3, rate, repair_rates[k]) for k, rate in enumerate(FAILURE_RATES)]

    def down(failed):
        return sum((count == 3).where(1, 0) for count in failed.values()) > 0

    return jaxrare.reliable_system(kinds, down, eps=1.0)


def spread(logits):
    return BUDGET * jax.nn.softmax(logits)


def spread_budget(key, rounds=3, steps=8, **options):
    optimiser, logits = optax.sgd(0.6), jnp.zeros(len(FAILURE_RATES))
    state = optimiser.init(logits)
    for round_key in jax.random.split(key, rounds):
        first = spread(logits)
        log_p = jaxrare.differentiable(plant, MISSION, at={"repair_rates": first}, key=round_key, **options)
        descent = jax.jit(jax.value_and_grad(lambda logits, key, f=log_p: f({"repair_rates": spread(logits)}, key)))
        for step_key in jax.random.split(round_key, steps):
            value, slopes = descent(logits, step_key)
            if jnp.isnan(value):
                break
            updates, state = optimiser.update(slopes, state)
            logits = optax.apply_updates(logits, updates)
        print(f"repair rates {np.round(spread(logits), 3)}")
    return np.asarray(spread(logits))


# The cheapest design that is safe enough.

LOG_LIMIT = math.log(1e-9)


def tank(gain, height):
    """A pump takes away the share `gain` of a tank's level in each hour. The tank must not overflow within a day."""

    def step(level, inflow):
        return (1 - gain) * level + inflow[0]

    return jaxrare.Process(step, 0.0, Normal(size=1), score=lambda level: level, above=height, steps=24)


def cost(design):
    return 10 * design["gain"] + design["height"]


def cheapest_tank(key, rounds=2, steps=5):
    """The gain descends along the limit, and Newton's method keeps the height on it."""
    optimiser, design = optax.sgd(0.012), {"gain": 0.3, "height": 9.0}
    state = optimiser.init(design["gain"])
    for round_key in jax.random.split(key, rounds):
        log_p = jaxrare.differentiable(tank, at=design, key=round_key, rel_error=0.1)
        descent = jax.jit(jax.value_and_grad(log_p))
        for step_key in jax.random.split(round_key, steps):
            value, slopes = descent(design, step_key)
            if jnp.isnan(value):
                break
            prices, trade = jax.grad(cost)(design), -slopes["gain"] / slopes["height"]
            change, state = optimiser.update(prices["gain"] + prices["height"] * trade, state)
            # It aims 15% under the limit, which allows for the noise of one sample.
            height = design["height"] + trade * change + (LOG_LIMIT - 0.15 - value) / slopes["height"]
            design = {"gain": float(design["gain"] + change), "height": float(height)}
        print(f"gain {design['gain']:.3f}, height {design['height']:.3f}, cost {cost(design):.3f}")
    return design


if __name__ == "__main__":
    jaxrare.use_all_cores()
    with jax.enable_x64():
        # The plant is small enough to solve. Naming a method has it sampled, as a large one would be.
        rates = spread_budget(jax.random.key(0), method="zva")
        design = cheapest_tank(jax.random.key(1))
    print(jaxrare.estimate(plant(rates), MISSION, method="zva", key=2))
    print(jaxrare.estimate(tank(**design), rel_error=0.05, key=3))
