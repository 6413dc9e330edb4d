"""How often the intervals of the method `sequences` hold, on random fault trees with rare failures that can be solved.

    python experiments/tree_sequences.py 0 300 [--size 16]

The sweeps are made far narrower than by default, so that even these trees are thinned.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

import jaxrare

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from random_trees import random_tree

QUESTION = 'P=? [ F<=1 "failed" ]'


def outcome(path, seed, size):
    try:
        value = jaxrare.exact(path, QUESTION, max_states=100_000).value
    except jaxrare.LimitError:
        return "too large to solve"
    if not value:
        return "cannot fail"
    settings = {"method": "sequences", "options": {"size": size}, "paths": 12 * size, "max_states": 0}
    result = jaxrare.estimate(path, QUESTION, key=seed, **settings)
    if result.rel_error_per_path < 1e-12:
        return "not thinned"
    is_doubted = any("Use " in each or "Raise" in each for each in result.warnings)
    holds = result.interval[0] <= value <= result.interval[1]
    if not holds:
        print(f"{seed}: {result.estimate / value:.5f} ± {result.rel_error:.2g}", "doubted" * is_doubted, flush=True)
    return f"{'holds' if holds else 'misses'}{', doubted' * is_doubted}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("end", type=int)
    parser.add_argument("--size", type=int, default=16)
    arguments, counts = parser.parse_args(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.first, arguments.end):
            text = random_tree(seed, 22, 5, lambda draw: 10 ** draw.uniform(-4, -0.5), constraints=(3, 6))
            (path := Path(folder, "tree.dft")).write_text(text)
            counts[outcome(path, seed, arguments.size)] += 1
    print(dict(counts))


if __name__ == "__main__":
    main()
