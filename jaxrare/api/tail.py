"""The whole tail of a static model or a process: quantiles, expected shortfalls and the exceedance curve."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare.api.arguments import EstimateArguments
from jaxrare.api.load import Constants, ModelSource, load
from jaxrare.api.sampled import request_for
from jaxrare.families.family import family_of
from jaxrare.hardware.devices import Device
from jaxrare.methods.planner import Job
from jaxrare.methods.tails import TailSample
from jaxrare.numerics.streams import Key
from jaxrare.report.text import as_html, fields_text, figure_text, table
from jaxrare.runtime.errors import number_between
from jaxrare.runtime.files import PathLike, write_png
from jaxrare.runtime.peers import passed, together
from jaxrare.runtime.progress import progress_bar
from jaxrare.runtime.report import Report, versions
from jaxrare.trust.checks import OK, SUSPECT, UNRELIABLE
from jaxrare.trust.tails import Curve, half_widths
from jaxrare.trust.verdict import Finding, worst

# The runs go on to a probability this many times smaller than the last, for the shortfall's sake.
_BEYOND = 100
_SMALLEST, _CURVE_POINTS = 1e-100, 20
# Repetitions may differ by this share of their mean. Two runs at one level may differ by so many half-widths.
_ERRATIC, _DISAGREEING = 1.0, 2.2


@dataclass(frozen=True)
class TailPoint:
    """The `quantile` is exceeded with this `probability`. The `shortfall` is the mean of that worst share."""

    probability: float
    quantile: float
    quantile_interval: tuple[float, float]
    shortfall: float
    shortfall_interval: tuple[float, float]


@dataclass(frozen=True)
class Exceedance:
    """The probability of reaching each of the `levels`, with an interval from `low` to `high`."""

    levels: np.ndarray
    probabilities: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Tail(Report):
    """The fields are the keys of `jaxrare tail --json`. `side` is "upper" or "lower"."""

    verdict: str
    warnings: list[str]
    side: str
    confidence: float
    points: list[TailPoint]
    curve: Exceedance
    seed: int | None
    seconds: float
    versions: dict[str, str] = field(default_factory=versions)

    def _rows(self) -> list[list[str]]:
        interval = f"{100 * self.confidence:g}% interval"
        rows = [["probability", "quantile", interval, "shortfall", interval]]
        for each in self.points:
            pairs = (each.quantile, each.quantile_interval), (each.shortfall, each.shortfall_interval)
            cells = [
                (figure_text(value, ".6g"), f"[{figure_text(low, '.6g')}, {figure_text(high, '.6g')}]")
                for value, (low, high) in pairs
            ]
            rows.append([f"{each.probability:.3g}", *cells[0], *cells[1]])
        return rows

    def __str__(self) -> str:
        return (
            f"{table(self._rows())}\n\n{fields_text([('tail', self.side), ('verdict', self.verdict)], self.warnings)}"
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return as_html(f"The {self.side} tail: {self.verdict}", self._rows(), self.warnings, header=True)

    def figure(self, *, size: tuple[float, float] | None = None, axes: Any = None) -> Any:
        """The curve and the shortfalls, in a new Matplotlib figure of this `size` in inches, or on your `axes`."""
        from jaxrare.report.axes import Canvas
        from jaxrare.report.figures import tail_figure

        return tail_figure(Canvas(size, axes), self)

    def plot(self, path: PathLike) -> Path:
        """Draw the figure as a PNG file."""
        return write_png(self.figure(), path)


def tail(
    model: ModelSource,
    down_to: float = 1e-9,
    key: Key = 0,
    *,
    const: Constants = None,
    rel_error: float = 0.05,
    time_limit: float | None = None,
    confidence: float = 0.95,
    max_steps: int | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool = False,
) -> Tail:
    """The upper tail of a `Static`'s function, or of a `Process`'s largest or last score; with `below`, the lower tail.

    The model's own threshold plays no part.

    Args:
        down_to: there is a point for each power of ten from 0.1 down to this probability, and for itself.
        rel_error: the half-width that is wanted of the probability of each point's quantile, as a share of it.

    The other arguments are those of `estimate`.
    """
    given: dict[str, Any] = {"confidence": confidence, "max_steps": max_steps, "devices": devices}
    arguments = EstimateArguments(key, rel_error=number_between("rel_error", rel_error), time_limit=time_limit, **given)
    return tail_of(model, const, down_to, arguments, progress)


@together(sharing=False)
def tail_of(model: ModelSource, const: Constants, down_to: float, arguments: EstimateArguments, progress: bool) -> Tail:
    arguments.check()
    down_to, loaded = number_between("down_to", down_to, _SMALLEST, 0.5), load(model, const=const)
    decades = [10.0**-power for power in range(1, 1 + math.floor(-math.log10(down_to * (1 + 1e-9))))]
    probabilities = [*decades, down_to]
    with progress_bar(progress) as show, jax.enable_x64():
        request = request_for(arguments, show)
        job = Job(loaded, None, None, 0, request.clock.limit, arguments.key_data)
        sample = family_of(loaded).tail(job, request, down_to / _BEYOND)
        sample.refine(probabilities, arguments.rel_error or 0.05, request)
    curve = sample.curve(arguments.confidence)
    is_whole = sample.deepest < down_to / 10
    unseen = curve.area_unseen(min(1.5 * sample.deepest, down_to / 10)) if is_whole else math.nan
    points = [_point(curve, each, sample, unseen) for each in probabilities]

    findings = _of_runs(sample, down_to, passed(request.clock.deadline)) + _of_segments(sample, points, arguments)
    if unseen == math.inf:
        findings.append((SUSPECT, "The tail is so heavy that its mean may be infinite, so there is no shortfall."))
    return Tail(
        verdict=worst([level for level, _ in findings]),
        warnings=list(dict.fromkeys([*family_of(loaded).warnings(loaded), *(text for _, text in findings)])),
        side="upper" if sample.sign > 0 else "lower",
        confidence=float(arguments.confidence),
        points=points,
        curve=_exceedance(curve, max(down_to, sample.deepest), sample.sign),
        seed=arguments.seed,
        seconds=time.monotonic() - arguments.since,
    )


def _point(curve: Curve, probability: float, sample: TailSample, unseen: float) -> TailPoint:
    """What the runs have not reached is only bounded from one side."""
    low, quantile, high = (curve.quantile(probability, side) for side in (-1, 0, 1))
    high = high if probability > sample.deepest else math.inf
    with np.errstate(invalid="ignore"):
        area, width = curve.area_beyond(quantile)
    if math.isfinite(unseen):
        shortfall, width = quantile + (area + unseen) / probability, math.hypot(width, unseen / 2) / probability
        ends = shortfall - width, shortfall + width
    else:
        shortfall = quantile + area / probability if math.isnan(unseen) else math.nan
        ends = quantile + (area - width) / probability, math.inf

    def signed(low: float, high: float) -> tuple[float, float]:
        return (low, high) if sample.sign > 0 else (-high, -low)

    return TailPoint(probability, sample.sign * quantile, signed(low, high), sample.sign * shortfall, signed(*ends))


def _exceedance(curve: Curve, down_to: float, sign: float) -> Exceedance:
    """At so many points in each decade."""
    wanted = np.geomspace(0.5, down_to, math.ceil(_CURVE_POINTS * -math.log10(down_to)))
    levels = np.unique([level for each in wanted if (level := curve.quantile(each)) > -math.inf])
    places = np.searchsorted(curve.levels, levels).clip(max=len(curve.levels) - 1)
    means, widths = curve.means[places], curve.widths[places]
    return Exceedance(sign * curve.levels[places], means, np.maximum(means - widths, 0), np.minimum(means + widths, 1))


def _of_runs(sample: TailSample, down_to: float, is_late: bool) -> list[Finding]:
    findings = [
        (outcome.verdict, f"At the level {sample.sign * level:.4g}: {text}")
        for level, run in sample.runs
        if (outcome := run.outcome).verdict != OK and outcome.sample.hits
        for text in outcome.warnings
    ]
    if sample.deepest >= down_to / 10:
        cause = "The time ran out. Raise --time-limit." if is_late else "Nothing higher was found, though it may exist."
        level = UNRELIABLE if is_late and sample.deepest > down_to else SUSPECT
        findings.append((level, f"The curve is known only down to a probability of {sample.deepest:.2g}. {cause}"))
    return findings


def _of_segments(sample: TailSample, points: list[TailPoint], arguments: EstimateArguments) -> list[Finding]:
    """Each level's run has been checked by its search, so the curve must agree with it."""
    findings, quantiles = list[Finding](), [sample.sign * each.quantile for each in points]
    for segment in sample.segments:
        if (spread := segment.spread(quantiles)) > _ERRATIC:
            findings.append(
                (SUSPECT, f"Repetitions differ by {spread:.2g} times their mean, so a few may hold the tail.")
            )
        elif (width := 2 * spread / math.sqrt(len(segment.done))) > 1.2 * (arguments.rel_error or 0):
            findings.append((OK, f"The probabilities of some quantiles are known only to {width:.0%} of themselves."))
        for level, run in sample.runs:
            if not (segment.low <= level < segment.high and run.outcome.sample.hits):
                continue
            shares = segment.whole.at(level) / math.exp(run.outcome.sample.log_mean)
            allowed = _DISAGREEING * math.hypot(half_widths(shares, arguments.confidence), run.outcome.width)
            if abs(shares.mean() - 1) > allowed:
                where = f"At the level {sample.sign * level:.4g}"
                findings.append((SUSPECT, f"{where}, the curve is {shares.mean():.2g} times what a run found there."))
    return findings
