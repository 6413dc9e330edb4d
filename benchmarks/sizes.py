"""Whether each family's kernel fits a GPU with 16 GB. It needs no GPU, and measures no speed.

The product is told that its device is such a card. It then chooses its sizes as it would there, and compiles the
portable form of the kernel for the CPU. The memory is that compiler's account of arguments, results and working space.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from harness import random_sparse

import jaxrare
from jaxrare.families.static.twisting import twist_step
from jaxrare.hardware import backends
from jaxrare.hardware import devices as hardware
from jaxrare.laws import Exponential, Normal
from jaxrare.smc.runner import Runner
from jaxrare.updates import lockstep

CARD = 16e9
# JAX takes three quarters of a card.
AVAILABLE = 0.75 * CARD
INPUTS, LINKS = 100_000, 10_000
FLEET = Path(__file__).parents[1] / "examples/fleet.sm", 'P=? [ F<=10 "down" ]'

LET_THROUGH = set()


class Card:
    def memory_stats(self):
        return {"bytes_limit": AVAILABLE}


class Reached(BaseException):
    """A kernel is about to run. It is no `Exception`, so that the product does not handle it."""


def as_on_a_gpu():
    """Replace what the product asks about its device, wherever it has been imported."""
    is_cpu, usable_bytes = hardware.is_cpu, hardware.usable_bytes
    replacements = {is_cpu: lambda device: False, usable_bytes: lambda device: usable_bytes(Card())}
    for name, module in list(sys.modules.items()):
        for original, replacement in replacements.items():
            if name.startswith("jaxrare") and vars(module).get(original.__name__) is original:
                setattr(module, original.__name__, replacement)
    backends.has_native_calls = lambda: False

    def stop(kernel, size):
        found = kernel.memory_analysis()
        raise Reached(size, found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes)

    def stop_learner(self, step, *arguments):
        kernel = compile_learner(self, step, *arguments)
        return kernel if isinstance(kernel, hardware.Fitted) or step in LET_THROUGH else stop(kernel, None)

    def stop_population(self, jitted, *arguments, **static):
        if not static.get("block"):
            return call(self, jitted, *arguments, **static)
        self._compile(jitted, *arguments, **static)
        return stop(self._kernels[jitted].result(), self.width)

    call, Runner._call = Runner._call, stop_population
    compile_learner = lockstep._Kernels._compile
    hardware.Fitted.__call__ = lambda self, *arguments: stop(self.kernel, self.size)
    lockstep._Kernels._compile = stop_learner


def mean_gap(x):
    """Every input is needed twice, so the compiler cannot draw and add in one pass."""
    return jnp.sum(jnp.abs(x - x.max())) / len(x)


def wide(level=7.0, law=Normal):
    return jaxrare.Static(mean_gap, law(size=INPUTS), above=level)


def torus():
    side = round((LINKS / 2) ** 0.5 + 0.5)
    nodes = np.arange(side**2).reshape(side, side)
    ends = [(nodes, np.roll(nodes, 1, axis)) for axis in (0, 1)]
    links = [(int(a), int(b), 1e-3) for here, there in ends for a, b in zip(here.flat, there.flat, strict=True)]
    return jaxrare.Network(links[:LINKS], terminals=[0, side**2 // 2])


def estimate(model, question=None, **settings):
    return lambda: jaxrare.estimate(model() if callable(model) else model, question, paths=10**9, key=0, **settings)


def study(model, sweep, **settings):
    return partial(jaxrare.study, model, sweep=sweep, replications=128, key=0, **settings)


def fleet(method, **options):
    return estimate(*FLEET, const={"eps": 1e-3}, method=method, options=options, max_states=0)


def descent():
    """It follows a step of cross-entropy, which is run."""
    LET_THROUGH.add(twist_step)
    try:
        estimate(partial(wide, 1.0), method="gradient", options=LEARNING)()
    finally:
        LET_THROUGH.clear()


# The most paths that these learners take at this width.
LEARNING = {"paths": 2000}
CASES = {
    "a table of 10,000 states, `ce`": estimate(random_sparse, method="ce"),
    "M/M/1/20, a study's batch of 128": study("mm1b", {"eps": [0.1]}, options={"safeguard": "off"}),
    "`fleet.sm`, `bfb`": fleet("bfb"),
    "`fleet.sm`, `ce`": fleet("ce", per="command"),
    "`fleet.sm`, `splitting`": fleet("splitting"),
    "1e5 normal inputs, `crude`": estimate(wide, method="crude"),
    "1e5 exponentials, twisted": estimate(partial(wide, 20, Exponential), proposal=Exponential(0.99, size=INPUTS)),
    "1e5 normal inputs, `ce`": estimate(wide, method="ce", options=LEARNING),
    "1e5 normal inputs, `vm`": estimate(wide, method="vm", options=LEARNING),
    "1e5 normal inputs, `gradient`": descent,
    "1e5 normal inputs, a study's batch of `ce`": study(wide, {"level": [7.0]}, method="ce", options=LEARNING),
    "a Gaussian walk": estimate("gaussian-walk"),
    "a walk of vectors": estimate("two-targets"),
    "a heavy-tailed ruin problem": estimate("mg1-delay"),
    "10,000 links, `crude`": estimate(torus, method="crude"),
    "10,000 links, `disjoint-paths`": estimate(torus, method="disjoint-paths"),
    "10,000 links, `zva`": estimate(torus, method="zva"),
}


def size_text(size):
    if isinstance(size, tuple):
        return f"{size.lanes:,} lanes" + f" × {size.members} replications" * (size.members > 1)
    return "one learning step" if size is None else f"{size:,} at once"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the cases whose names contain this")
    only, too_large = parser.parse_args().only, []
    # The modules that ask about the device are loaded with these.
    jaxrare.estimate, jaxrare.study  # noqa: B018
    as_on_a_gpu()
    print(f"JAX {jax.__version__}\n\n| kernel | size chosen | GB | seconds to get there |\n|---|---|---|---|")
    for name in (name for name in CASES if only in name):
        started = time.perf_counter()
        try:
            CASES[name]()
        except Reached as reached:
            size, needed = reached.args
        else:
            raise SystemExit(f"{name} ran no kernel.")
        print(f"| {name} | {size_text(size)} | {needed / 1e9:.2f} | {time.perf_counter() - started:.0f} |", flush=True)
        too_large += [name] * (needed > AVAILABLE)
    if too_large:
        raise SystemExit(f"These do not fit: {'; '.join(too_large)}.")
