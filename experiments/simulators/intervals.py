"""How often the intervals of `auto` hold the exact value of a simulator, over many seeds."""

import argparse
import math

import jax
import numpy as np
from kinds import built

import jaxrare

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind")
    parser.add_argument("--seeds", type=int, default=200)
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    with jax.enable_x64():
        model, exact = built(arguments.kind, 0)
        value = exact()
    runs = [jaxrare.estimate(model, rel_error=0.05, key=key) for key in range(arguments.seeds)]
    held, ok = (
        sum(run.interval[0] <= value <= run.interval[1] for run in runs),
        sum(run.verdict == "ok" for run in runs),
    )
    ratios = np.array([run.estimate / value for run in runs])
    mean = f"{ratios.mean():.4f} ± {1.96 * ratios.std(ddof=1) / math.sqrt(len(runs)):.4f}"
    print(f"{arguments.kind}: {held} of {len(runs)} intervals hold, and {ok} are ok. The mean is {mean} of the value.")
