"""A study that is killed at random moments, and resumed each time, beside an unbroken one."""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxrare

STUDY = "study mm1b --sweep eps=1/5,1/20,1/50,1/100 --replications 400 --option paths=3e4,iterations=3 --out"


def started(folder):
    command = [sys.executable, "-m", "jaxrare", *STUDY.split(), folder]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def checkpoints(folder):
    return len(list(folder.glob("*/*.npz")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    moments = random.Random(arguments.seed)
    with tempfile.TemporaryDirectory() as root:
        whole, broken, saved = Path(root, "whole"), Path(root, "broken"), []
        started(whole).wait()
        for _ in range(arguments.kills):
            process, before = started(broken), checkpoints(broken)
            # Most kills wait for new work, however slowly the machine starts. The others fall early.
            if moments.random() < 0.75:
                while checkpoints(broken) == before and process.poll() is None:
                    time.sleep(0.02)
                time.sleep(moments.uniform(0, 1))
            else:
                time.sleep(moments.uniform(0.5, 5))
            if process.poll() is not None:
                raise SystemExit(
                    f"The study ended by itself, with status {process.returncode}, after {len(saved)} kills."
                )
            process.kill()
            process.wait()
            saved.append(checkpoints(broken))
        started(broken).wait()
        first, second = (jaxrare.Study.load(folder).arrays for folder in (whole, broken))
    for name, array in first.items():
        np.testing.assert_array_equal(second[name], array, name)
    print(f"Checkpoint files after each kill: {saved}. All {len(first)} arrays are equal, bit for bit.")
