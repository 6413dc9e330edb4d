"""`examples/yeast.xml` beside its twin in PRISM, and the tail of an immigration and death model beside Poisson's.

    python benchmarks/sbml_twin.py 8react.sm [--seeds 3]

Each time is that of a new process with nothing cached.
"""

import argparse
import math
from pathlib import Path

from scipy import stats
from trees import ours

EXAMPLES = Path(__file__).parents[1] / "examples"
# The value is known to 2%.
YEAST = "P=? [ F<=20 G_bg>=50 ]", 1.672e-6
TAIL = "P=? [ F[10,10] X>=35 ]", stats.poisson.sf(34, -10 * math.expm1(-1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("twin", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    print("| seed | yeast in SBML | in PRISM | the tail | with --max-states 0 |")
    for seed in range(arguments.seeds):
        cells = [ours(path, *YEAST, seed) for path in (EXAMPLES / "yeast.xml", arguments.twin)]
        cells += [ours(EXAMPLES / "immigration.xml", *TAIL, seed, *more) for more in ([], ["--max-states", 0])]
        print(f"| {seed} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
