"""Random static models in which a hidden region carries 15% to 99.99% of the value, which is known by quadrature.

Each has an ordinary failure mode, a load that exceeds a strength, and a mechanism that this margin does not point to.
A kind is given the probability wanted of each. If it is not `hidden`, the mechanism's inputs stay and are not read.

    python experiments/hidden_static.py 0 24    # compares the values with crude sampling, on these seeds made less rare
"""

import math
import sys
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from hidden_chains import FIRST_HELD_OUT, draw_share, pick
from scipy import optimize, special, stats

import jaxrare
from jaxrare.laws import Exponential, Gamma, Gumbel, Lognormal, Normal, Uniform, Weibull

Q = stats.norm.sf


class Case(NamedTuple):
    model: jaxrare.Static
    about: str
    value: float
    kind: str
    share: float


class Mode(NamedTuple):
    """A way to fail: where `margin(x)` is negative, for the mapping x of the inputs."""

    inputs: dict
    margin: Callable
    chance: float


class Member(NamedTuple):
    """Its `margin(x, factor)` and `chance(factor)` are under its load times the factor."""

    inputs: dict
    margin: Callable
    chance: Callable

    def factor_for(self, chance):
        return solve(self.chance, chance, 1e-3, 1e2)

    def mode(self, chance):
        factor = self.factor_for(chance)
        return Mode(self.inputs, lambda x: self.margin(x, factor), self.chance(factor))


def solve(function, wanted, low, high):
    return math.exp(optimize.brentq(lambda log: function(math.exp(log)) / wanted - 1, math.log(low), math.log(high)))


def either(*chances):
    """Of independent events."""
    return -math.expm1(sum(math.log1p(-chance) for chance in chances))


def units(random, size=None):
    return 10 ** random.uniform(-3, 4, size)


def sum_of_loads(random, name, unit, most):
    size = min(pick(random, (1, 4, 12, 25, 40)), most)
    means = unit * random.dirichlet(np.full(size, 2))
    sds, spread = means * random.uniform(0.15, 0.4, size), unit * random.uniform(0.03, 0.08)
    return Member(
        {f"{name}_strength": Normal(unit, spread), f"{name}_loads": Normal(means, sds)},
        lambda x, factor: x[f"{name}_strength"] - factor * jnp.sum(x[f"{name}_loads"]),
        lambda factor: Q(unit * (1 - factor) / math.hypot(spread, factor * np.linalg.norm(sds))),
    )


def product_of_factors(random, name, unit, most):
    sds, spread = random.uniform(0.05, 0.2, min(random.integers(1, 7), most)), random.uniform(0.05, 0.15)
    return Member(
        {f"{name}_strength": Lognormal(math.log(unit), spread), f"{name}_factors": Lognormal(0 * sds, sds)},
        lambda x, factor: x[f"{name}_strength"] - factor * unit * jnp.prod(x[f"{name}_factors"]),
        lambda factor: Q(-math.log(factor) / math.hypot(spread, *sds)),
    )


def wind_load(random, name, unit, most):
    scale, spread = random.uniform(0.08, 0.2), random.uniform(0.05, 0.12)
    # The trapezoid rule, over the strength's normal score.
    scores = np.linspace(-12, 12, 961)
    weights, strengths = stats.norm.pdf(scores) * (scores[1] - scores[0]), np.exp(spread * scores)
    return Member(
        {f"{name}_strength": Lognormal(math.log(unit), spread), f"{name}_wind": Gumbel(unit, unit * scale)},
        lambda x, factor: x[f"{name}_strength"] - factor * x[f"{name}_wind"],
        lambda factor: weights @ stats.gumbel_r.sf(strengths / factor, 1, scale),
    )


def deadline(random, name, unit, most):
    shapes = random.uniform(1, 4, min(random.integers(2, 15), most))
    return Member(
        {f"{name}_delays": Gamma(shapes, shapes.sum() / unit)},
        lambda x, factor: unit - factor * jnp.sum(x[f"{name}_delays"]),
        lambda factor: stats.gamma.sf(shapes.sum() / factor, shapes.sum()),
    )


def member(random, name="main", unit=None, most=40):
    """Its margin is of the order of `unit`, and it has at most `most` loads."""
    make = pick(random, (sum_of_loads, sum_of_loads, product_of_factors, wind_load, deadline))
    return make(random, name, unit or units(random), most)


def quantity(random):
    """A law in units of its own, for jaxrare and for SciPy."""
    unit, spread, shape = units(random), random.uniform(0.05, 0.3), random.uniform(2, 6)
    options = (
        (Normal, (unit, unit * spread), stats.norm, (unit, unit * spread)),
        (Lognormal, (math.log(unit), spread), stats.lognorm, (spread, 0, unit)),
        (Gumbel, (unit, unit * spread), stats.gumbel_r, (unit, unit * spread)),
        (Weibull, (shape, unit), stats.weibull_min, (shape, 0, unit)),
        (Gamma, (shape, 1 / unit), stats.gamma, (shape, 0, unit)),
        (Exponential, (1 / unit,), stats.expon, (0, unit)),
    )
    ours, parameters, scipys, same = pick(random, options)
    return ours(*parameters), scipys(*same)


def exceedance(random, name, chance):
    """One quantity is too high, or too low."""
    law, known = quantity(random)
    sign, limit = (1, known.isf(chance)) if random.random() < 0.65 else (-1, known.ppf(chance))
    return Mode({name: law}, lambda x: sign * (limit - x[name]), chance)


def written(random, inputs, margin, boolean=0.25):
    """The model, in one of the forms that users choose."""
    if random.random() < boolean:
        return jaxrare.Static(lambda x: margin(x) < 0, inputs), "boolean"
    if random.random() < 0.3:
        return jaxrare.Static(lambda x: -margin(x), inputs, above=0), "above 0"
    return jaxrare.Static(margin, inputs, below=0), "below 0"


def behind(random, ordinary, mode, hidden, boolean=0.25, cliff=0.35):
    """The inputs, margin and value of two independent modes in series, as a kind returns them."""
    sudden = random.random() < cliff

    def margin(x):
        if not hidden:
            return ordinary.margin(x)
        if sudden:
            return jnp.where(mode.margin(x) < 0, -1.0, ordinary.margin(x))
        return jnp.minimum(ordinary.margin(x), mode.margin(x))

    model, form = written(random, ordinary.inputs | mode.inputs, margin, boolean)
    about = f"{form}, {'where' if sudden else 'minimum'}, inputs {', '.join(ordinary.inputs | mode.inputs)}"
    return model, about, either(ordinary.chance, hidden * mode.chance)


def overloaded(random, visible, extra, hidden, trigger):
    """A condition raises a member's load. `trigger(chance)` gives its inputs and a function `choose(x, yes, no)`."""
    main = member(random)
    # The raised load is often borne, so the condition alone is not a failure.
    fatal = max(10 ** random.uniform(-2.5, -0.3), min(0.9, 10 * (visible + extra)))
    usual, raised = main.factor_for(visible), main.factor_for(fatal)
    chance = extra / (fatal - visible)
    inputs, choose = trigger(chance)
    inputs = main.inputs | inputs
    model, form = written(random, inputs, lambda x: main.margin(x, choose(x, raised, usual) if hidden else usual))
    about = f"{form}, load times {raised / usual:.2f} with the chance {chance:.1e}, inputs {', '.join(inputs)}"
    return model, about, (1 - hidden * chance) * main.chance(usual) + hidden * chance * main.chance(raised)


# A kind returns the model, a description and the value.
def band(random, visible, extra, hidden):
    # The band holds only 1e-2 to 1e-5 of the tail that it begins.
    tail = min(0.3, extra * 10 ** random.uniform(2, 5))
    if random.random() < 0.5:
        return slab(random, visible, extra, hidden, tail)
    law, known = quantity(random)
    low, high = known.isf(tail), known.isf(tail - extra)
    mode = Mode({"speed": law}, lambda x: jnp.abs(x["speed"] - (low + high) / 2) - (high - low) / 2, extra)
    return behind(random, member(random).mode(visible), mode, hidden, boolean=0.4, cliff=0.7)


def slab(random, visible, extra, hidden, tail):
    """The margin and the band are of two weighted sums of the same normal inputs."""
    size = pick(random, (2, 3, 6, 15, 40, 60))
    sds, cosine = units(random, size), random.uniform(-0.6, 0.6)
    means = sds * random.uniform(3, 10, size)
    along, across = np.linalg.qr(random.normal(size=(size, 2)))[0].T
    sine = math.sqrt(1 - cosine**2)
    for_stress, for_speed = along / sds, (cosine * along + sine * across) / sds
    limit, low, high = stats.norm.isf([visible, tail, tail - extra])

    def margin(x):
        stress, speed = (x - means) @ for_stress, (x - means) @ for_speed
        return jnp.where((speed > low) & (speed < high), -1.0, limit - stress) if hidden else limit - stress

    nodes, weights = special.roots_legendre(20)
    speeds = (low + high) / 2 + (high - low) / 2 * nodes
    only_band = (high - low) / 2 * weights @ (stats.norm.pdf(speeds) * stats.norm.cdf((limit - cosine * speeds) / sine))
    model, form = written(random, Normal(means, sds), margin, boolean=0.4)
    about = f"{form}, {size} normal inputs, an oblique slab {high - low:.1e} wide at {low:.2f}"
    return model, about, visible + hidden * only_band


def coincidence(random, visible, extra, hidden):
    def trigger(chance):
        unit = units(random)
        if random.random() < 0.5:
            inputs = {"first": Uniform(0, unit), "second": Uniform(0, unit)}
            window = unit * chance / (1 + math.sqrt(1 - chance))
        else:
            sds, apart = unit * random.uniform(0.03, 0.1, 2), random.uniform(0, 2.5)
            spread, (nodes, weights) = math.hypot(*sds), special.roots_legendre(20)
            inputs = {"first": Normal(unit, sds[0]), "second": Normal(unit + apart * spread, sds[1])}
            window = spread * solve(lambda w: w * weights @ stats.norm.pdf(apart + w * nodes), chance, 1e-16, 5)
        return inputs, lambda x, yes, no: jnp.where(jnp.abs(x["first"] - x["second"]) < window, yes, no)

    return overloaded(random, visible, extra, hidden, trigger)


def many_sided(random, visible, extra, hidden):
    portions = random.dirichlet(np.full(random.integers(8, 17), 6))
    sides = [exceedance(random, f"sensor{i}", extra**portion) for i, portion in enumerate(portions)]
    inputs = {name: law for side in sides for name, law in side.inputs.items()}
    mode = Mode(inputs, lambda x: jnp.max(jnp.array([side.margin(x) for side in sides])), extra)
    return behind(random, member(random).mode(visible), mode, hidden, boolean=0.35)


def in_ellipsoid(centre, axes):
    """The standard normal measure of an ellipsoid, slice by slice. Angles keep the integrand smooth at the ends."""
    nodes, weights = special.roots_legendre(16)
    sines, cosines = np.sin(nodes * math.pi / 2), np.cos(nodes * math.pi / 2)
    radii, masses = np.ones(1), np.ones(1)
    for middle, axis in zip(centre, axes, strict=True):
        reach = axis * radii[:, None]
        density = np.exp(-((middle + reach * sines) ** 2) / 2) / math.sqrt(2 * math.pi)
        masses = (masses[:, None] * density * reach * cosines * weights * math.pi / 2).ravel()
        radii = np.outer(radii, cosines).ravel()
    return masses.sum()


def ball(random, visible, extra, hidden):
    """A clearance from an obstacle. Unequal deviations make the ball an ellipsoid in standard normal space."""
    size, unit = int(random.integers(2, 5)), units(random)
    shape = random.uniform(0.5, 2, size) if random.random() < 0.6 else np.ones(size)
    direction = random.normal(size=size)
    centre = direction / np.linalg.norm(direction) * stats.norm.isf(extra) * random.uniform(0.65, 0.92)
    radius = solve(lambda radius: in_ellipsoid(centre, radius / shape), extra, 1e-8, 3)
    mode = Mode(
        {"position": Normal(np.zeros(size), unit * shape)},
        lambda x: jnp.linalg.norm(x["position"] - unit * shape * centre) - unit * radius,
        extra,
    )
    # The ordinary margin is in smaller units, so it is the smaller nearly everywhere.
    ordinary = member(random, unit=unit * 10 ** random.uniform(-5, -1)).mode(visible)
    return behind(random, ordinary, mode, hidden, boolean=0, cliff=0)


def nested(random, visible, extra, hidden):
    def trigger(chance):
        portions = random.dirichlet(np.full(random.integers(2, 4), 5))
        conditions = [
            exceedance(random, f"stage{i}", chance**portion)
            if random.random() < 0.6
            else member(random, f"stage{i}", most=4).mode(chance**portion)
            for i, portion in enumerate(portions)
        ]

        def choose(x, yes, no):
            for condition in reversed(conditions):
                yes = jnp.where(condition.margin(x) < 0, yes, no)
            return yes

        return {name: law for condition in conditions for name, law in condition.inputs.items()}, choose

    return overloaded(random, visible, extra, hidden, trigger)


def series(random, visible, extra, hidden):
    """The margin in the smallest units is the visible one. The last is a decoy, which all but never fails."""
    unit = 10 ** random.uniform(-5, -1)
    chances = [*extra * random.dirichlet(np.full(random.integers(1, 5), 2)), visible * 1e-3]
    modes = [
        member(random, f"member{i}", unit * 10 ** random.uniform(2, 9), most=8).mode(chance)
        for i, chance in enumerate(chances)
    ]
    modes.append(member(random, unit=unit, most=12).mode(visible))
    inputs = {name: law for mode in modes for name, law in mode.inputs.items()}
    read = modes if hidden else modes[-2:]
    model, form = written(random, inputs, lambda x: reduce(jnp.minimum, [mode.margin(x) for mode in read]), boolean=0)
    return model, f"{form}, inputs {', '.join(inputs)}", either(*(mode.chance for mode in read))


def weak_neighbours(random, visible, extra, hidden):
    """A line falls if some supports in a row are all weak. That is a region for each place along it."""
    size, run = pick(random, (12, 20, 30, 45)), int(random.integers(3, 7))
    shape, unit = random.uniform(4, 10), units(random)
    scales = unit * random.uniform(0.92, 1.08, size)

    def chance(load):
        # The chances of each number of weak supports at the end of a line that still stands.
        streaks, fallen = np.eye(run)[0], 0.0
        for weak in stats.weibull_min.cdf(load, shape, scale=scales):
            fallen += weak * streaks[-1]
            streaks = np.append((1 - weak) * streaks.sum(), weak * streaks[:-1])
        return fallen

    load = solve(chance, extra, unit * 1e-3, unit * 2)
    windows = np.arange(size - run + 1)[:, None] + np.arange(run)
    mode = Mode({"supports": Weibull(shape, scales)}, lambda x: x["supports"][windows].max(axis=1).min() - load, extra)
    ordinary = member(random, unit=unit * 10 ** random.uniform(-5, -2), most=12).mode(visible)
    return behind(random, ordinary, mode, hidden)


def frozen_signal(random, visible, extra, hidden):
    """A monitor trips if its readings vary too little. That is a thin tube through the likeliest point of all."""
    size, noise = pick(random, (6, 8, 12, 20, 30)), units(random)
    least = noise * math.sqrt(stats.chi2.ppf(extra, size - 1) / size)
    inputs = {"readings": Normal(noise * random.uniform(5, 50), noise, size=size)}
    mode = Mode(inputs, lambda x: jnp.std(x["readings"]) - least, extra)
    ordinary = member(random, unit=noise * 10 ** random.uniform(-5, -1), most=25).mode(visible)
    return behind(random, ordinary, mode, hidden)


KINDS = (
    ("band", band),
    ("coincidence", coincidence),
    ("many-sided", many_sided),
    ("ball", ball),
    ("nested", nested),
    ("series", series),
    ("weak neighbours", weak_neighbours),
    ("frozen signal", frozen_signal),
)


def kind_of(seed):
    if seed < FIRST_HELD_OUT:
        return KINDS[seed % len(KINDS)]
    from hidden_held_out import STATIC

    return (*KINDS, *STATIC)[seed % (len(KINDS) + len(STATIC))]


def case(seed, hidden=True, chances=None):
    """`chances` replaces the random probabilities of the ordinary mode and of the mechanism."""
    name, make = kind_of(seed)
    random = np.random.default_rng([seed, 0])
    gain = 1 / (1 - draw_share(random))
    visible = 10 ** random.uniform(-12, -5 - math.log10(gain))
    visible, extra = chances or (visible, visible * (gain - 1))
    model, about, value = make(np.random.default_rng([seed, 1]), visible, extra, hidden)
    without = make(np.random.default_rng([seed, 1]), visible, extra, False)[2]
    return Case(model, about, float(value), name, float(1 - without / value))


def check(seeds):
    for seed in seeds:
        static = case(seed, chances=(0.01, 0.02))
        result = jaxrare.estimate(static.model, method="crude", paths=200_000, key=seed)
        score = (result.estimate - static.value) / math.sqrt(static.value * (1 - static.value) / result.paths)
        print(f"{seed:5} {static.kind:20} {static.value:.5f} off by {score:+.1f} standard errors")
        assert abs(score) < 4


if __name__ == "__main__":
    check(range(*map(int, sys.argv[1:])))
