"""Whether an interval can be trusted, and what to do if not."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.numerics.logs import exp, log_abs_expm1, scientific
from jaxrare.trust.checks import LARGE_SHIFT, OK, SUSPECT, UNRELIABLE, VERDICTS, Checks, Condition, Unseen, named
from jaxrare.trust.intervals import Interval, Sample, normal_half_width

ENOUGH_HITS, FAR_TOO_FEW_HITS = 30, 10
# The exact half-width over the sample's.
_NARROW, _FAR_TOO_NARROW = 1.5, 10
# Only a fault gives an error this large, at any confidence: about 4 standard errors.
_CERTAINTY = 0.9999
_SOLVER_ERROR = 1e-11
# From these tail indices on, the variance is infinite, and no practical sample finds the mean.
_HEAVY_TAIL, _HOPELESS_TAIL = 0.5, 0.7
STEADY_SHARE = 0.02
BETTER = "another method"

Finding = tuple[str, str]


@dataclass(frozen=True)
class ExactReference:
    """What is known apart from the sample. None is unknown. `lost` names a transition without support.

    `doubt` is a reason to distrust the proposal wherever its exact variance is unknown. A method `may_be_biased`
    if it is a user's. One is `proved` if a theorem says that it neglects no part of this event.
    No draw is much above exp(`log_bound`).
    """

    log_value: float | None = None
    rel_error: float | None = None
    lost: str | None = None
    doubt: str | None = None
    may_be_biased: bool = False
    proved: bool = False
    log_bound: float = math.inf


def reference_of(log_value: float | None, log_second_moment: float | None) -> ExactReference:
    if log_value is None or log_second_moment is None or log_value == -math.inf:
        return ExactReference(log_value)
    return ExactReference(log_value, exp(float(log_abs_expm1(np.array(log_second_moment - 2 * log_value))) / 2))


def findings_of(
    sample: Sample, known: ExactReference, interval: Interval, better: str, hit_noun: str, enough: int
) -> list[Finding]:
    """Each is a verdict and a warning. `better` is what a warning advises beside more paths."""
    findings = list(_flaws(sample, known, better))
    if sample.hits:
        if not interval.is_guaranteed:
            findings += _from_sample(sample, known, f"Use more paths or {better}.", hit_noun, enough)
        # A guaranteed interval allows for any variance, but not for a bias.
        if known.doubt and known.rel_error is None and (known.may_be_biased or not interval.is_guaranteed):
            findings.append((SUSPECT, known.doubt))
        if not known.lost and known.log_value is not None:
            findings += _from_exact(sample, known, known.log_value, interval, better)
    return findings


def from_search(unseen: Unseen, width: float) -> list[Finding]:
    if not unseen.matters(width):
        return []
    return [(UNRELIABLE if unseen.sure and unseen.least > LARGE_SHIFT * width else SUSPECT, unseen.warning)]


def from_open(conditions: Sequence[Condition]) -> list[Finding]:
    warning = (
        f"The search could neither cover nor rule out {named(conditions)}. A part of the event may lie behind "
        f"{'these' if len(conditions) > 1 else 'that'}, and the interval knows nothing of it."
    )
    return [(SUSPECT, warning)] if conditions else []


def without_evidence(checks: Checks, unsearched: Sequence[Condition], better: str) -> Finding:
    reasons = "; ".join(f"{name}: {reason}" for name, reason in checks.not_run.items())
    behind = f", such as one behind {named(unsearched)}" if unsearched else ""
    return (
        SUSPECT,
        f"No check could run that would find a part of the event which the sample lacks{behind} ({reasons}). "
        f"Compare the estimate with another method's, or use {better}.",
    )


def worst(verdicts: list[str]) -> str:
    return max(verdicts, key=VERDICTS.index, default=OK)


def _flaws(sample: Sample, known: ExactReference, better: str) -> Iterator[Finding]:
    if sample.truncated:
        yield (
            UNRELIABLE,
            f"{sample.truncated:,} of {sample.paths:,} paths were truncated at the step limit and count as misses, "
            "so the estimate may be too small. Raise --max-steps.",
        )
    if known.lost:
        yield (
            UNRELIABLE,
            f"The proposal lost support: it never takes {known.lost}, which can lead to the target. The estimate "
            "is too small, however narrow its interval. Learn with safeguard=on.",
        )
    if sample.hits == 0:
        yield (
            UNRELIABLE,
            f"There was no hit in {sample.paths:,} paths, so the interval's end is only an upper bound. "
            f"Use more paths or {better}.",
        )


def _from_sample(sample: Sample, known: ExactReference, advice: str, hit_noun: str, enough: int) -> Iterator[Finding]:
    exactly_constant = sample.is_constant and known.rel_error is not None and known.rel_error < 1e-9
    if sample.effective_size < enough - 1e-6 and not exactly_constant:
        yield (
            UNRELIABLE if sample.effective_size < enough * FAR_TOO_FEW_HITS / ENOUGH_HITS else SUSPECT,
            f"The estimate rests on about {sample.effective_size:.0f} of its {sample.hits:,} {hit_noun}, too few for "
            f"the interval to hold. {advice}",
        )
    elif known.rel_error is None:
        tail = sample.tail_index * (1 - 1 / math.sqrt(max(sample.tail_size, 1)))
        # Under a heavy tail the largest weight keeps a share of the variance, however many paths there are.
        # Weights that come in two sizes have a large index too, but a flat tip.
        if tail > _HEAVY_TAIL and sample.tip_index > _HEAVY_TAIL / 2 and sample.variance_share > STEADY_SHARE:
            yield (
                UNRELIABLE if tail > _HOPELESS_TAIL else SUSPECT,
                f"The largest weights have a tail index of {sample.tail_index:.2f}. From {_HEAVY_TAIL} on the "
                f"variance is infinite, so the interval may be far too narrow. {advice}",
            )
        elif sample.variance_share > 0.1 and sample.rel_error > 0.5:
            yield (
                SUSPECT,
                f"One weight makes {sample.variance_share:.0%} of the variance, so larger ones may be unseen. {advice}",
            )


def _from_exact(
    sample: Sample, known: ExactReference, log_value: float, interval: Interval, better: str
) -> Iterator[Finding]:
    error, width = abs(exp(log_value - sample.log_mean) - 1) - _SOLVER_ERROR, interval.half_width(sample)
    if interval.is_guaranteed or known.rel_error is None:
        pass
    elif known.rel_error == math.inf:
        yield UNRELIABLE, f"The estimator's variance is infinite, so no normal interval holds. Use {better}."
    elif (narrowing := normal_half_width(known.rel_error, sample.paths, interval.confidence) / width) > _NARROW:
        yield (
            UNRELIABLE if narrowing > _FAR_TOO_NARROW or error > width else SUSPECT,
            f"The exact relative error per path is {known.rel_error:.3g}, so the interval is {narrowing:.3g} times "
            f"too narrow: the sample has not met the paths that make the variance. Use more paths or {better}.",
        )
    widest = replace(interval, confidence=max(_CERTAINTY, interval.confidence)).margins(sample)
    if error > widest[log_value > sample.log_mean] and not sample.truncated:
        yield UNRELIABLE, f"The exact value, {scientific(log_value)}, is far outside the interval. Use it instead."
