"""A tail down to 1e-12 beside one estimate at its end, both to ±5%, as whole processes from an empty cache.

A static model is also set beside otrobopt's inverse subset sampling, which gives the last quantile alone.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
CASES = "exponentials", "lognormals", "autoregression", "queue"


def measured(*command):
    started = time.perf_counter()
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return json.loads(output), time.perf_counter() - started


def jaxrare(command, name, *flags):
    model = f"{ROOT / 'experiments/tails/cases.py'}:{name}"
    return measured(
        sys.executable, "-m", "jaxrare", command, model, *flags, "--rel-error", "0.05", "--no-cache", "--json"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--otrobopt-python", help="a Python that has otrobopt")
    peer = parser.parse_args().otrobopt_python
    for name in CASES:
        tail, seconds = jaxrare("tail", name, "--down-to", "1e-12")
        last = tail["points"][-1]
        _, one = jaxrare("estimate", name, "--const", f"level={last['quantile']}")
        width = (last["quantile_interval"][1] - last["quantile_interval"][0]) / 2
        print(f"{name}: {tail['verdict']}, {seconds:.1f} s, {seconds / one:.1f} times one estimate", flush=True)
        if peer and name in CASES[:2]:
            (mean, deviation, each), _ = measured(peer, str(ROOT / "benchmarks/peers/otrobopt_subset.py"), name)
            needed = each * (1.96 * deviation / width) ** 2
            print(
                f"  {last['quantile']:.5g} ± {width:.2g}; otrobopt {mean:.5g} ± {1.96 * deviation:.2g} in {each:.1f} s,"
            )
            print(f"  so about {needed:.0f} s for the same width", flush=True)
