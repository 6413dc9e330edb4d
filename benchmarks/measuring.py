"""The time and the peak memory of a process."""

import os
import subprocess
import sys
import threading
import time
from typing import NamedTuple


class Measured(NamedTuple):
    status: int
    output: str
    seconds: float
    megabytes: float


def run_measured(command, limit=3600, **options):
    """A child's peak memory starts from its parent's, so call this before anything large is imported."""
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        timer = threading.Timer(limit, process.kill)
        timer.start()
        output = process.stdout.read()
        timer.cancel()
        _, status, usage = os.wait4(process.pid, 0)
    peak = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Measured(os.waitstatus_to_exitcode(status), output, time.perf_counter() - started, peak)
