"""Ten problems of structural reliability, beside OpenTURNS's subset sampling at the same error.

    python benchmarks/subset_sampling.py [--error 0.05] [--only NAME,...]

Each has a closed form, or an integral in one or two dimensions. Both tools evaluate the function in compiled code.
Our time is that of `estimate` in a new process, with nothing cached, and includes the search for regions,
the checks and compiling; then it is timed again, with another key. Our calls are counted in a third run.

Subset sampling's own error ignores the dependence between its levels. So the spread of some small runs gives the size
that the error needs, and one run of that size is timed. That size is uncertain by a quarter. With smaller runs the
chains mix badly, and the spread would overstate it two or three times.
"""

import argparse
import contextlib
import itertools
import json
import math
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from structures import PROBLEMS

SMALL_RUNS, SMALL_SIZE, BLOCK = 30, 30_000, 1000


def ours(name, error):
    import jax

    import jaxrare

    jaxrare.use_all_cores()
    problem, calls = PROBLEMS[name], [0]
    jax.numpy.zeros(1)

    def timed(key):
        started = time.perf_counter()
        result = jaxrare.estimate(problem.model(), key=key, rel_error=error)
        return result, time.perf_counter() - started

    def count(x):
        calls[0] += np.size(x)
        return x

    def counted(**inputs):
        margin = problem.margin(**inputs)
        return jax.pure_callback(count, jax.typeof(margin), margin, vmap_method="expand_dims")

    (result, seconds), (_, again) = timed(0), timed(1)
    # A callback runs on another thread.
    jax.config.update("jax_enable_x64", True)
    jaxrare.estimate(problem.model(counted), key=0, rel_error=error)
    found = {"estimate": result.estimate, "error": result.rel_error, "verdict": result.verdict, "calls": calls[0]}
    return found | {"seconds": seconds, "again": again}


def subset_sampling(problem, size, seed):
    import openturns as ot

    from_moments = {"lognormal": ot.LogNormalMuSigma, "gumbel": ot.GumbelMuSigma}
    plain = {
        "normal": ot.Normal,
        "uniform": ot.Uniform,
        "beta": ot.Beta,
        "weibull": lambda shape, scale: ot.WeibullMin(scale, shape),
        "truncated normal": ot.TruncatedNormal,
    }
    laws = [
        from_moments[kind](*values).getDistribution() if kind in from_moments else plain[kind](*values)
        for kind, *values in problem.inputs.values()
    ]
    copula = ot.NormalCopula(ot.CorrelationMatrix(problem.scores_correlation().tolist()))
    joint = ot.JointDistribution(laws, copula) if problem.pairs else ot.JointDistribution(laws)
    function = ot.SymbolicFunction(list(problem.inputs), [problem.formula])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(joint)), ot.Less(), 0.0)
    ot.RandomGenerator.SetSeed(seed)
    algorithm = ot.SubsetSampling(event)
    algorithm.setConditionalProbability(0.1)
    algorithm.setBlockSize(BLOCK)
    algorithm.setMaximumOuterSampling(size // BLOCK)
    started = time.perf_counter()
    algorithm.run()
    seconds = time.perf_counter() - started
    return algorithm.getResult().getProbabilityEstimate(), seconds, function.getEvaluationCallsNumber()


def theirs(problem, error):
    seeds = itertools.count()

    def run(size):
        for seed in itertools.islice(seeds, 5):
            # Now and then it refuses its own estimate of the variance.
            with contextlib.suppress(TypeError):
                return subset_sampling(problem, size, seed)
        raise RuntimeError("Subset sampling failed five times in a row.")

    small = [run(SMALL_SIZE)[0] for _ in range(SMALL_RUNS)]
    # The spread of the logs is the smaller one, which favours subset sampling.
    spread = np.std(np.log(small), ddof=1)
    size = BLOCK * math.ceil(SMALL_SIZE * (1.96 * spread / error) ** 2 / BLOCK)
    return run(size)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--error", type=float, default=0.05, help="the half-width at 95% over the estimate")
    parser.add_argument("--only", default=",".join(PROBLEMS))
    parser.add_argument("--ours", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.ours:
        print(json.dumps(ours(arguments.ours, arguments.error)))
        return
    print(
        "| problem | value | ours / value | s | s again | calls | theirs / value | s | calls | time | again | calls |"
    )
    for name in arguments.only.split(","):
        command = [sys.executable, __file__, "--ours", name, "--error", str(arguments.error)]
        mine, value = (
            json.loads(subprocess.run(command, capture_output=True, check=True).stdout),
            PROBLEMS[name].value(),
        )
        estimate, seconds, calls = theirs(PROBLEMS[name], arguments.error)
        print(
            f"| {name} | {value:.3g} | {mine['estimate'] / value:.3f} ± {mine['error']:.3f}, {mine['verdict']} "
            f"| {mine['seconds']:.1f} | {mine['again']:.2f} | {mine['calls']:,} | {estimate / value:.3f} "
            f"| {seconds:.1f} | {calls:,} | {seconds / mine['seconds']:.1f}× | {seconds / mine['again']:.0f}× "
            f"| {calls / mine['calls']:.0f}× |",
            flush=True,
        )


if __name__ == "__main__":
    main()
