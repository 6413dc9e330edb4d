"""Speed on a GPU: the kernels beside CUDA written by hand, and the paper's study beside Numba on all cores.

It needs CuPy and Numba. Other chunks, lanes and steps between refills are then tried while there is time.
With `--small` it only checks the kernels' answers, on any device, and needs just a C++ compiler.
"""

import argparse
import ctypes
import itertools
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import studies
from baselines import Totals
from harness import check_mean, machine, queue, timed

import jaxrare
from jaxrare.engine import Moments, TransitionCounts, chain_sampler, simulate
from jaxrare.families.markov.proposals.proposal import named_sampling
from jaxrare.families.markov.readers.questions import question_of
from jaxrare.families.markov.samplers.rule_sampler import rule_sampler
from jaxrare.families.processes.dynamics import dynamics_of
from jaxrare.families.processes.methods import Plain
from jaxrare.paths import kernel, lanes, runner

HERE = Path(__file__).parent
# The well is shallow, so that plain paths can check its value, which is from quadrature.
BETA, WELL = 4.0, 3.87550e-03
CYCLE = 'P=? [ X (!"up" U "down") ]'
THREADS, BLOCK, THREADS_ON_HOST = 2**18, 256, 16
# The steps between refills, and the logarithms of a chunk's paths and of its lanes.
SIZES = list(itertools.product((16, 4, 32), ((22, 16), (24, 18), (26, 20))))
# No other size is begun after this many seconds, so that the whole ends within eight minutes.
LAST_START = 420


def of_jaxrare(sampler, collector, paths):
    result = simulate(sampler, collector, key=0, paths=paths)
    moments = getattr(result.summary, "moments", result.summary)
    return Totals(result.steps, np.exp(moments.log_scale) * moments.mean * paths, np.nan)


def in_cuda(name, arguments, paths):
    import cupy

    function, totals = cupy.RawKernel((HERE / "c/paths.cu").read_text(), name), cupy.zeros(2)
    arguments = [cupy.asarray(each) if isinstance(each, np.ndarray) else each for each in arguments]
    function((THREADS // BLOCK,), (BLOCK,), (*arguments, np.int32(paths // THREADS), totals))
    return Totals(*totals.get(), np.nan)


def on_host(name, arguments, paths):
    with tempfile.TemporaryDirectory() as folder:
        built = f"{folder}/paths.so"
        subprocess.run(["c++", "-O2", "-shared", "-fPIC", HERE / "c/paths_on_host.cpp", "-o", built], check=True)
        library, totals = ctypes.CDLL(built), np.zeros(2)
    arguments = [*map(np.array, arguments), np.array(paths // THREADS_ON_HOST, np.int32), totals]
    for thread in range(THREADS_ON_HOST):
        library.become_thread(thread)
        getattr(library, name)(*map(np.ctypeslib.as_ctypes, arguments))
    return Totals(*totals, np.nan)


def well():
    return jaxrare.load(f"{HERE.parent}/examples/diffusion.py:well", const={"beta": BETA})


def value_and_error(*question, **method):
    exact = jaxrare.exact(*question, **method, moments=[])
    return exact.value, exact.rel_error_per_path


def contenders(by_hand):
    """Each with its exact value, and its relative error per path."""
    chain, rules = queue(), jaxrare.load(HERE.parent / "examples/six-types.sm", const={"eps": 1e-3})
    of_queue, of_well = value_and_error(chain, method="uniform"), (WELL, WELL**-0.5)
    leaping, single = (chain_sampler(chain, proposal="uniform", paths=paths) for paths in (2**30, 0))
    biased = rule_sampler(rules, question_of(rules, CYCLE), named_sampling(rules, "bfb"))
    tables = np.full(20, 2**63, np.uint64), np.tile([1.2, 0.8], 20), np.int32(20)
    return {
        "queue, CUDA": (partial(by_hand, "queue", tables), *of_queue),
        "queue": (partial(of_jaxrare, leaping, Moments()), *of_queue),
        "queue, counting for CE": (partial(of_jaxrare, leaping, TransitionCounts(leaping.transitions)), *of_queue),
        "queue, single steps": (partial(of_jaxrare, single, Moments()), *of_queue),
        "well, CUDA": (partial(by_hand, "well", [np.float64(math.sqrt(0.02 / BETA))]), *of_well),
        "well": (partial(of_jaxrare, Plain(dynamics_of(well())), Moments()), *of_well),
        "six types, rules": (partial(of_jaxrare, biased, Moments()), *value_and_error(rules, CYCLE, method="bfb")),
    }


def shown(name, rate):
    print(f"{name}: {rate / 1e9:.3g} billion steps a second", flush=True)
    return {name: rate}


def steps_a_second(name, contender, paths, turns):
    """The median of some runs, after one that compiles."""
    run, value, rel_error_per_path = contender
    check_mean(name, totals := run(paths), paths, value, rel_error_per_path)
    return shown(name, totals.steps / statistics.median(timed(run, paths)[1] for _ in range(turns)))


def particle_steps_a_second(paths):
    name, options = "well, particle engine", {"importance": "score"}
    result = jaxrare.estimate(well(), method="splitting", options=options, paths=paths, key=0)
    totals = Totals(result.steps, result.estimate * result.paths, np.nan)
    check_mean(name, totals, result.paths, WELL, result.rel_error_per_path)
    return shown(name, result.steps / result.seconds["sample"])


def with_other_sizes(ours):
    """Each contender again, once jaxrare has been told to use other sizes."""
    for block, (chunk, width) in SIZES:
        shape = kernel.Shape(2**chunk, 2**width)
        lanes._FUSED_STEPS, kernel.shape_for = block, lambda *given, shape=shape: shape
        runner._compiled.cache_clear()
        for name, contender in ours.items():
            yield f"{name}, {block} steps between refills, 2^{chunk} paths on 2^{width} lanes", contender


def study_seconds():
    """Whole processes, from an empty cache."""
    numba = studies.checked([sys.executable, str(HERE / "numba_study.py"), studies.WHOLE_GRID, "100"]).seconds
    ours = studies.study(studies.WHOLE_GRID, 100)[0].seconds
    print(f"The study of 96 values: {ours:.1f} s, and {numba:.1f} s in Numba", flush=True)
    return {"jaxrare": ours, "Numba": numba}


def measured(is_small):
    started, paths, turns = time.monotonic(), 2**18 if is_small else 2**28, 1 if is_small else 3
    # The study comes first, while this process holds none of the card's memory.
    figures = {} if is_small else {"study_seconds": study_seconds()}
    everyone, rates = contenders(on_host if is_small else in_cuda), {}
    for name, contender in everyone.items():
        rates |= steps_a_second(name, contender, paths, turns)
    rates |= particle_steps_a_second(2**15 if is_small else 2**21)
    if not is_small:
        ours = {name: contender for name, contender in everyone.items() if "CUDA" not in name}
        for name, contender in with_other_sizes(ours):
            if time.monotonic() - started > LAST_START:
                break
            rates |= steps_a_second(name, contender, paths, turns)
    return {"format_version": 1, "machine": machine(), "steps_a_second": rates} | figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a JSON file to write")
    parser.add_argument("--small", action="store_true")
    arguments = parser.parse_args()
    arguments.out.write_text(json.dumps(measured(arguments.small), indent=1))
