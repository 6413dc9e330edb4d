"""The speed of each family's kernel on the papers' models, on whatever devices JAX has."""

import os
import platform
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from jaxrare.api.estimate import estimate
from jaxrare.api.exact import exact
from jaxrare.api.load import load
from jaxrare.papers.common import CYCLE, example
from jaxrare.paths.runner import Settings, device_of
from jaxrare.report.text import fields_text, table
from jaxrare.runtime.errors import number_between
from jaxrare.runtime.files import Kind, head_of
from jaxrare.runtime.report import Report, versions

_DOWN = 'P=? [ F<=1 "down" ]'
# The model, its constants, the question and the method.
_CASES: dict[str, tuple[Any, dict[str, Any], str | None, str]] = {
    "queue, from a table": ("mm1b", {"eps": 0.4}, None, "uniform"),
    "six types, from rules": (example("six-types.sm"), {"eps": 1e-3}, CYCLE, "bfb"),
    "mission time": (example("mission-2d.sm"), {"eps": 0.01}, _DOWN, "bfb"),
    "static model": ("exponential-sum", {"level": 15}, None, "crude"),
    "Gaussian walk": ("gaussian-walk", {}, None, "twist"),
    "network": ("dodecahedron", {"q": 0.1}, None, "crude"),
}
_HALF_WIDTHS = 3
_FORMAT = "jaxrare benchmark"
SAVED = Kind("a saved benchmark", lambda path: f'"format": "{_FORMAT}"'.encode() in head_of(path))


@dataclass(frozen=True)
class Case:
    """`ratio` is the estimate over the exact value. A fast wrong answer is not `right`."""

    name: str
    steps_per_second: float
    compile_seconds: float
    ratio: float
    right: bool


@dataclass(frozen=True)
class Benchmark(Report):
    format: str
    format_version: int
    hardware: dict[str, Any]
    versions: dict[str, str]
    cases: list[Case]

    def __str__(self) -> str:
        return benchmark_text(self)


def hardware() -> dict[str, Any]:
    processor, device = platform.processor(), jax.local_devices()[0]
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return device_of(Settings()) | {
        "device_bytes": (device.memory_stats() or {}).get("bytes_limit"),
        "runtime": device.client.platform_version,
        "processor": processor,
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "system": platform.platform(),
    }


def run_benchmark(seconds: float) -> Benchmark:
    seconds, cases = number_between("seconds", seconds), []
    for name, (source, const, question, method) in _CASES.items():
        model = load(source, const=const)
        # The first run compiles, and the second finds its kernels ready.
        first, run = (
            estimate(model, question, method=method, time_limit=seconds, max_states=0, key=key) for key in (0, 1)
        )
        ratio = run.estimate / exact(model, question).value
        right = abs(ratio - 1) <= _HALF_WIDTHS * run.rel_error * ratio
        cases.append(Case(name, run.steps / run.seconds["sample"], first.seconds["compile"], ratio, right))
    return Benchmark(_FORMAT, 1, hardware(), versions(), cases)


def benchmark_text(result: Benchmark) -> str:
    rows = [["case", "million steps/s", "compile, s", "estimate / exact"]]
    rows += [
        [x.name, f"{x.steps_per_second / 1e6:.4g}", f"{x.compile_seconds:.1f}", f"{x.ratio:.4f}"] for x in result.cases
    ]
    about = [(name, str(value)) for name, value in (result.hardware | result.versions).items()]
    wrong = [f"The estimate of {x.name!r} is wrong, so its speed means nothing." for x in result.cases if not x.right]
    return f"{fields_text(about, wrong)}\n\n{table(rows)}"
