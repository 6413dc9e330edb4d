"""A sum's quantile at 1e-12, by otrobopt's inverse subset sampling: the mean, deviation and seconds of a run."""

import json
import statistics
import sys
import time

import openturns as ot
import otrobopt

RUNS, POINTS = 12, 10_000
LAWS = {"exponentials": [ot.Exponential()] * 10, "lognormals": [ot.LogNormal()] * 4}


def quantile(laws):
    names = [f"x{place}" for place in range(len(laws))]
    inputs = ot.RandomVector(ot.JointDistribution(laws))
    total = ot.CompositeRandomVector(ot.SymbolicFunction(names, ["+".join(names)]), inputs)
    algorithm = otrobopt.SubsetInverseSampling(ot.ThresholdEvent(total, ot.Greater(), 0.0), 1e-12)
    algorithm.setBlockSize(1000)
    algorithm.setMaximumOuterSampling(POINTS // 1000)
    algorithm.run()
    return algorithm.getThresholdPerStep()[-1]


if __name__ == "__main__":
    started = time.perf_counter()
    found = [quantile(LAWS[sys.argv[1]]) for _ in range(RUNS)]
    print(json.dumps([statistics.mean(found), statistics.stdev(found), (time.perf_counter() - started) / RUNS]))
