"""Speed on a GPU: the path kernels beside CUDA written by hand, and the paper's study beside Numba on all cores.

It needs CuPy and Numba. `--sizes` tries other chunks, lanes and steps between refills, in place of the defaults.
"""

import argparse
import itertools
import json
import math
import statistics
import sys
from functools import partial
from pathlib import Path

import numpy as np
import studies
from baselines import Totals
from harness import check_mean, machine, queue, timed

import jaxrare
from jaxrare.engine import Moments, TransitionCounts, chain_sampler, simulate
from jaxrare.families.processes.dynamics import dynamics_of
from jaxrare.families.processes.methods import Plain
from jaxrare.paths import kernel, lanes, runner

HERE = Path(__file__).parent
# The well is shallow, so that plain paths can check its value, which is from quadrature.
BETA, WELL = 4.0, 3.87550e-03
THREADS, BLOCK = 2**18, 256


def of_jaxrare(sampler, collector, paths):
    result = simulate(sampler, collector, key=0, paths=paths)
    moments = getattr(result.summary, "moments", result.summary)
    return Totals(result.steps, np.exp(moments.log_scale) * moments.mean * paths, np.nan)


def by_hand(name, *arguments):
    import cupy

    function = cupy.RawKernel((HERE / "c/paths.cu").read_text(), name)
    arguments = [cupy.asarray(each) if isinstance(each, np.ndarray) else each for each in arguments]

    def run(paths):
        totals = cupy.zeros(2)
        function((THREADS // BLOCK,), (BLOCK,), (*arguments, np.int32(paths // THREADS), totals))
        return Totals(*totals.get(), np.nan)

    return run


def contenders():
    """Each with its exact value, and its relative error per path."""
    chain = queue()
    of_queue = jaxrare.exact(chain).value, jaxrare.exact(chain, method="uniform").rel_error_per_path
    leaping, single = (chain_sampler(chain, proposal="uniform", paths=paths) for paths in (2**30, 0))
    well, of_well = jaxrare.load(f"{HERE.parent}/examples/diffusion.py:well", const={"beta": BETA}), (WELL, WELL**-0.5)
    tables = np.full(20, 2**63, np.uint64), np.tile([1.2, 0.8], 20), np.int32(20)
    return {
        "queue, CUDA": (by_hand("queue", *tables), *of_queue),
        "queue": (partial(of_jaxrare, leaping, Moments()), *of_queue),
        "queue, counting for CE": (partial(of_jaxrare, leaping, TransitionCounts(leaping.transitions)), *of_queue),
        "queue, single steps": (partial(of_jaxrare, single, Moments()), *of_queue),
        "well, CUDA": (by_hand("well", np.float64(math.sqrt(0.02 / BETA))), *of_well),
        "well": (partial(of_jaxrare, Plain(dynamics_of(well)), Moments()), *of_well),
    }


def steps_a_second(name, run, value, rel_error_per_path, paths):
    """The median of three runs, after one that compiles."""
    check_mean(name, totals := run(paths), paths, value, rel_error_per_path)
    rate = totals.steps / statistics.median(timed(run, paths)[1] for _ in range(3))
    print(f"{name}: {rate / 1e9:.3g} billion steps a second", flush=True)
    return rate


def other_sizes(paths):
    rates = {}
    for block, (chunk, width) in itertools.product((1, 8, 32), ((22, 16), (22, 18), (24, 20), (26, 20))):
        lanes.steps_between_refills = lambda *given, block=block: block
        shape = kernel.Shape(2**chunk, 2**width)
        kernel.shape_for = lambda *given, shape=shape: shape
        runner._compiled.cache_clear()
        for name, contender in contenders().items():
            if "CUDA" not in name:
                name += f", {block} steps between refills, 2^{chunk} paths on 2^{width} lanes"
                rates[name] = steps_a_second(name, *contender, paths)
    return rates


def study_seconds():
    """Whole processes, from an empty cache."""
    numba = studies.checked([sys.executable, str(HERE / "numba_study.py"), studies.WHOLE_GRID, "100"]).seconds
    ours = studies.study(studies.WHOLE_GRID, 100)[0].seconds
    print(f"The study of 96 values: {ours:.1f} s, and {numba:.1f} s in Numba", flush=True)
    return {"jaxrare": ours, "Numba": numba}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a JSON file to write")
    parser.add_argument("--paths", type=int, default=2**28)
    parser.add_argument("--sizes", action="store_true")
    arguments = parser.parse_args()
    # The study comes first, while this process holds none of the card's memory.
    figures = {"format_version": 1} | ({} if arguments.sizes else {"study_seconds": study_seconds()})
    if arguments.sizes:
        rates = other_sizes(arguments.paths)
    else:
        rates = {name: steps_a_second(name, *each, arguments.paths) for name, each in contenders().items()}
    arguments.out.write_text(json.dumps(figures | {"machine": machine(), "steps_a_second": rates}, indent=1))
