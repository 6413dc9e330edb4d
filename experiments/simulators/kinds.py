"""Kinds of simulator, each in two variants. A kind gives a model and a function for its exact value."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from exact import chain, covariance, ever, gaussian_step, within
from scipy import linalg, special, stats

from jaxrare import Component, Process, reliable_system
from jaxrare.laws import Gamma, Normal, Uniform, Weibull

MISSION = 'P=? [ F<=100 "down" ]'
KINDS = {}


def variants(*arguments):
    def register(kind):
        KINDS[kind.__name__] = kind, arguments
        return kind

    return register


def itself(state):
    return state


def scalar(mean, deviation, start, edges, width, steps=None, both_ends=False):
    """Without a horizon, the first edge is avoided. With one, no path gets near it, unless it is a hit too."""
    model = Process(
        lambda x, noise: mean(x) + deviation(x) * noise[0],
        start,
        Normal(size=1),
        score=jnp.abs if both_ends else itself,
        above=edges[-1],
        avoid=None if steps else lambda x: x <= edges[0],
        steps=steps,
    )

    def exact():
        step = gaussian_step(mean, deviation, edges, width, start, both_ends)
        return within([step] * steps) if steps else ever(*step)

    return model, exact


def linear(matrix, loading, reading, level, steps, both_ends=False):
    def score(x):
        return jnp.abs(reading @ x) if both_ends else reading @ x

    deviation = math.sqrt(reading @ covariance(matrix, loading, steps) @ reading)
    noise = Normal(size=loading.shape[1])
    model = Process(
        lambda x, z: matrix @ x + loading @ z,
        np.zeros(len(matrix)),
        noise,
        score=score,
        above=level * deviation,
        steps=steps,
        at_end=True,
    )
    return model, lambda: (1 + both_ends) * special.ndtr(-level)


@variants((0.07, 150), (0.06, 300))
def three_wells(noise, steps):
    return scalar(lambda x: x - 0.05 * jnp.sin(2 * jnp.pi * x), lambda x: noise, 0.0, [-2.4, 1.9], 0.08, steps)


@variants((0.2, 250), (0.26, 60))
def interest_rate(level, steps):
    def deviation(rate):
        return 0.02 * jnp.sqrt(jnp.abs(rate) + 0.01)

    return scalar(lambda rate: rate + 0.05 * (0.04 - rate), deviation, 0.04, [-0.05, 0, level], 0.004, steps)


@variants((0.045, 100), (0.04, 400))
def extinction(noise, steps):
    """The state is minus the population."""
    return scalar(lambda x: x + 0.3 * x * (1 + x), lambda x: noise, -1.0, [-1.8, -0.35], 0.05, steps)


@variants((0.2, 45.0), (0.35, 300.0))
def arch(feedback, level):
    return scalar(lambda x: 0 * x, lambda x: jnp.sqrt(1 + feedback * x**2), 0.0, [-level, level], 2.0, 40, True)


@variants((3.0, 1.05, 13.0), (5.0, 1.3, 25.0))
def threshold_autoregression(switch, slope, level):
    def mean(x):
        return jnp.where(x > switch, slope * x - 0.3 * switch, 0.4 * x)

    return scalar(mean, lambda x: 1.0, 0.0, [-9, switch, level], 1.0, 50)


@variants(0.1, 0.08)
def phase_slip(noise):
    return scalar(lambda x: x + 0.1 * (0.3 - jnp.sin(x)), lambda x: noise, 0.6, [0.3, 5.0], 0.1)


@variants((0.3, 6.0), (0.25, 9.0))
def saturated_controller(noise, level):
    edges = [-level, -1.25, 1.25, level]
    return scalar(lambda x: 1.3 * x - jnp.clip(0.8 * x, -1, 1), lambda x: noise, 0.0, edges, 0.3, 80, True)


@variants((0.6, 12), (0.3, 30))
def forced_tide(force, period):
    def mean(x, time):
        return 0.8 * x + force * jnp.sin(2 * jnp.pi * time / period)

    def step(state, noise):
        return {"x": mean(state["x"], state["t"]) + 0.5 * noise[0], "t": state["t"] + 1}

    def exact():
        steps = [gaussian_step(lambda x, t=t: mean(x, t), lambda x: 0.5, [-7, 6.5], 0.6, 0.0) for t in range(90)]
        return within(steps)

    return Process(step, {"x": 0.0, "t": 0}, Normal(size=1), score=lambda s: s["x"], above=6.5, steps=90), exact


@variants((3, 6.0), (5, 7.0))
def integrators(order, level):
    """The noise enters at one end of a chain, and the score is read at the other."""
    matrix = 0.95 * np.eye(order) + 0.2 * np.eye(order, k=1)
    return linear(matrix, np.eye(order)[:, -1:], np.eye(order)[0], level, 50)


@variants((48, 6.5), (24, 5.5))
def rod(sites, level):
    matrix = 0.5 * np.eye(sites) + 0.24 * (np.eye(sites, k=1) + np.eye(sites, k=-1))
    return linear(matrix, np.eye(sites)[:, ::4], np.eye(sites)[sites // 2 + 1], level, 60)


@variants((0.5, 6.0), (0.2, 6.8))
def tracking_error(gain, level):
    """Of an alpha-beta filter, in either direction."""
    second = gain**2 / (2 - gain)
    matrix = np.array([[1 - gain, 1 - gain], [-second, 1 - second]])
    return linear(matrix, np.array([[0.0, -gain], [0.1, -second]]), np.eye(2)[0], level, 40, True)


@variants((30, 6.0), (120, 5.5))
def asian_option(steps, level):
    def step(state, key):
        price = state[0] * jnp.exp(0.02 * jax.random.normal(key))
        return price, state[1] * price ** (1 / steps)

    strike = math.exp(level * 0.02 * np.linalg.norm(np.arange(1, steps + 1) / steps))
    model = Process(step, (1.0, 1.0), score=lambda s: s[1], above=strike, steps=steps, at_end=True)
    return model, lambda: special.ndtr(-level)


@variants((3, 45.0), (6, 60.0))
def kinetic_energy(size, level):
    def step(velocity, noise):
        return 0.9 * velocity + math.sqrt(0.19) * noise

    model = Process(step, np.zeros(size), Normal(size=size), score=lambda v: v @ v, above=level, steps=30, at_end=True)
    return model, lambda: stats.chi2.sf(level / (1 - 0.81**30), size)


@variants((0.1, 0.45, 18), (0.2, 0.5, 50))
def tandem_queue(arrival, first, size):
    def after(state, event):
        a, b = state
        moves, leaves = (event == 1) & (a > 0), (event == 2) & (b > 0)
        return a + 1 * (event == 0) - 1 * moves, b + 1 * moves - 1 * leaves

    def step(state, noise):
        return after(state, 1 * (noise[0] > arrival) + (noise[0] > arrival + first))

    def moves(state):
        return [(chance, after(state, event)) for event, chance in enumerate([arrival, first, 1 - arrival - first])]

    model = Process(step, (1, 0), Uniform(0.0, 1.0), score=sum, above=size, avoid=lambda s: sum(s) == 0)
    return model, lambda: ever(*chain((1, 0), moves, lambda s: sum(s) >= size, lambda s: sum(s) == 0))


@variants((0.5, 20), (0.7, 38))
def outbreak(spread, level):
    def infection(ill):
        return 1 - (1 - spread / 200) ** ill

    def step(ill, key):
        return jax.random.binomial(key, 200 - ill, infection(ill))

    def moves(ill):
        return list(zip(stats.binom.pmf(range(201), 200 - ill, infection(ill)), range(201), strict=True))

    model = Process(step, 2.0, score=itself, above=level, avoid=lambda ill: ill == 0)
    return model, lambda: ever(*chain(2, moves, lambda ill: ill >= level, lambda ill: ill == 0))


@variants((0.02, 0.6, 26), (0.001, 0.5, 22))
def error_bursts(onset, stay, level):
    """A Gilbert-Elliott channel, whose errors fill a leaky bucket."""

    def step(state, key):
        is_bad = jax.random.bernoulli(key, jnp.where(state[0], stay, onset))
        return is_bad, jnp.maximum(state[1] + jnp.where(is_bad, 1, -2), 0)

    def moves(state):
        chance = stay if state[0] else onset
        return [(chance, (True, state[1] + 1)), (1 - chance, (False, max(state[1] - 2, 0)))]

    model = Process(step, (False, 0), score=lambda s: s[1], above=level, steps=120)
    return model, lambda: within([chain((False, 0), moves, lambda s: s[1] >= level, lambda s: False)] * 120)


@variants((3e-10, 2.5), (1e-8, 1.6))
def stuck_valve(chance, noise):
    """A rare fault, of which the score shows nothing, makes the noise larger for good."""

    def step(state, draws):
        x, is_stuck = state
        return 0.6 * x + jnp.where(is_stuck, noise, 1.0) * draws[0], is_stuck | (draws[1] < chance)

    def exact():
        (sound, hit), (stuck, later) = (
            gaussian_step(lambda x: 0.6 * x, lambda x, s=s: s, [-25, 8.0], 1.0, 0.0) for s in (1.0, noise)
        )
        inside = np.block([[stuck, 0 * stuck], [chance * sound, (1 - chance) * sound]])
        return within([(inside, np.append(later, hit))] * 40)

    draws = [Normal(), Uniform(0.0, 1.0)]
    return Process(step, (0.0, False), draws, score=lambda s: s[0], above=8.0, steps=40), exact


@variants((0.3, 50, 55.0), (0.05, 200, 46.0))
def gamma_wear(shape, steps, level):
    model = Process(lambda x, z: x + z[0], 0.0, Gamma(shape, 1.0), score=itself, above=level, steps=steps)
    return model, lambda: stats.gamma.sf(level, shape * steps)


@variants((0.9, 1e9), (-0.7, 1e11))
def cauchy_autoregression(memory, level):
    model = Process(
        lambda x, z: memory * x + z[0], 0.0, stats.cauchy(), score=itself, above=level, steps=25, at_end=True
    )
    return model, lambda: stats.cauchy.sf(level, scale=sum(abs(memory) ** age for age in range(25)))


@variants("wearing", "repaired")
def redundant_units(how):
    if how == "wearing":
        unit = Component("unit", 8, lifetime=Weibull(1.5, 2500.0), repair_rate=0)
    else:
        unit = Component("unit", 8, lifetime=stats.expon(scale=300), repair_time=stats.expon(scale=1))

    def exact():
        if how == "wearing":
            return stats.binom.sf(4, 8, stats.weibull_min.cdf(100 / 2500, 1.5))
        rates = np.diag((8 - np.arange(5)) / 300, 1) + np.diag([1.0, 1, 1, 1, 0], -1)
        return linalg.expm(100 * (rates - np.diag(rates.sum(axis=1))))[0, 5]

    return reliable_system([unit], down=lambda failed: failed["unit"] >= 5, repairers=1), exact


@variants((0.4, 1e9), (1.1, 3e7))
def shaken_spring(angle, level):
    """Cauchy kicks reach the position only through the velocity."""
    matrix = 0.93 * np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    scale = sum(abs(np.linalg.matrix_power(matrix, age)[0, 1]) for age in range(20))

    def step(x, key):
        return (matrix @ x).at[1].add(jax.random.cauchy(key))

    model = Process(step, np.zeros(2), score=lambda x: x[0], above=level, steps=20, at_end=True)
    return model, lambda: stats.cauchy.sf(level, scale=scale)


@variants((1.5, 1e7), (4.0, 300.0))
def flood_memory(index, level):
    def step(height, noise):
        return jnp.maximum(0.9 * height, noise[0])

    model = Process(step, 0.0, stats.pareto(index), score=itself, above=level, steps=30, at_end=True)
    return model, lambda: -math.expm1(np.log1p(-((level / 0.9 ** np.arange(30)) ** -index)).sum())


@variants((0.8, 2.0, 36), (0.95, 300.0, 5640))
def calls_in_progress(stay, arrivals, level):
    def step(calls, key):
        first, second = jax.random.split(key)
        return jax.random.binomial(first, calls, stay) + jax.random.poisson(second, arrivals)

    model = Process(step, 0.0, score=itself, above=level, steps=40, at_end=True)
    return model, lambda: stats.poisson.sf(level - 1, arrivals * (1 - stay**40) / (1 - stay))


@variants((6.0, 6.0), (6.0, 6.3))
def fast_or_slow(fast, slow):
    memories = np.array([0.3, 0.99])
    levels = np.array([fast, slow]) * np.sqrt((1 - memories**160) / (1 - memories**2))

    def step(x, noise):
        return memories * x + noise

    model = Process(
        step, np.zeros(2), Normal(size=2), score=lambda x: (x / levels).max(), above=1.0, steps=80, at_end=True
    )
    return model, lambda: special.ndtr(-fast) + special.ndtr(-slow)


@variants((25.0, 0.2), (20.0, 0.01))
def narrow_target(centre, width):
    def score(x):
        return -jnp.abs(x - centre)

    model = Process(lambda x, z: x + z[0], 0.0, Normal(size=1), score=score, above=-width, steps=16, at_end=True)
    return model, lambda: special.ndtr((width - centre) / 4) - special.ndtr((-width - centre) / 4)


@variants((1e-4, 4.0, 42.0), (1e-9, 20.0, 38.0))
def rare_crashes(rate, size, level):
    def step(loss, key):
        first, second, third = jax.random.split(key, 3)
        crashes = jax.random.poisson(first, rate)
        return loss + jax.random.normal(second) + size * jnp.sqrt(crashes) * jax.random.normal(third)

    counts = np.arange(20)
    model = Process(step, 0.0, score=itself, above=level, steps=36, at_end=True)
    return model, lambda: stats.poisson.pmf(counts, 36 * rate) @ special.ndtr(-level / np.sqrt(36 + size**2 * counts))


@variants((0.5, 100), (0.3, 300))
def survival(noise, steps):
    """A walk stays within an interval. The score is only the time."""

    def step(state, z):
        return state[0] + noise * z[0], state[1] + 1

    def exact():
        inside, _ = gaussian_step(itself, lambda x: noise, [-1, 1], 0.25, 0.0)
        return np.linalg.matrix_power(inside, steps - 1)[-1].sum()

    model = Process(step, (0.0, 0), Normal(size=1), score=lambda s: s[1], above=steps, avoid=lambda s: abs(s[0]) > 1)
    return model, exact


def built(name, variant):
    kind, arguments = KINDS[name]
    return kind(*arguments[variant]) if isinstance(arguments[variant], tuple) else kind(arguments[variant])
