"""Whether an interval can be trusted, and what to do if not."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.numerics.logs import exp, log_abs_expm1, scientific
from jaxrare.trust.intervals import Interval, normal_half_width
from jaxrare.trust.samples import Sample

OK, SUSPECT, UNRELIABLE = VERDICTS = ("ok", "suspect", "unreliable")

ENOUGH_HITS, FAR_TOO_FEW_HITS = 30, 10
# The exact half-width over the sample's.
_NARROW, _FAR_TOO_NARROW = 1.5, 10
# Only a fault gives an error this large, at any confidence: about 4 standard errors.
_CERTAINTY = 0.9999
_SOLVER_ERROR = 1e-11
# From these tail indices on, the variance is infinite, and no practical sample finds the mean.
_HEAVY_TAIL, _HOPELESS_TAIL = 0.5, 0.7
STEADY_SHARE = 0.02
# In half-widths. A shift of the first lowers the coverage of a 95% interval to 88%.
_SHIFT, _LARGE_SHIFT = 0.4, 1.0
BETTER = "a better proposal (the method 'zva', or 'ce' with more iterations or paths)"

Finding = tuple[str, str]


@dataclass(frozen=True)
class Knowledge:
    """What is known apart from the sample. None is unknown. `lost` names a transition without support.

    `doubt` is a reason to distrust the proposal wherever its exact variance is unknown.
    """

    log_value: float | None = None
    rel_error: float | None = None
    lost: str | None = None
    doubt: str | None = None


def knowledge_of(log_value: float | None, log_second_moment: float | None) -> Knowledge:
    if log_value is None or log_second_moment is None or log_value == -math.inf:
        return Knowledge(log_value)
    return Knowledge(log_value, exp(float(log_abs_expm1(np.array(log_second_moment - 2 * log_value))) / 2))


@dataclass(frozen=True)
class Unseen:
    """How far paths whose weights lie outside the sample's range could move the estimate, as a share of it.

    `least` is a lower confidence bound on `share`. `transition` names one that such a path takes.
    """

    share: float
    least: float
    transition: str | None = None
    by_splitting: bool = False

    def matters(self, half_width: float) -> bool:
        return self.least > _SHIFT * half_width


def findings_of(
    sample: Sample, known: Knowledge, interval: Interval, unseen: Unseen | None, better: str, hit_noun: str
) -> list[Finding]:
    """Each is a verdict and a warning. `better` is what a warning advises beside more paths."""
    findings = list(_flaws(sample, known, better))
    if sample.hits:
        advice = f"Use more paths or {better}."
        if not interval.is_guaranteed:
            findings += _from_sample(sample, known, advice, hit_noun)
            findings += _from_probe(unseen, interval.half_width(sample), better)
            findings += [(SUSPECT, known.doubt)] if known.doubt and known.rel_error is None else []
        if not known.lost and known.log_value is not None:
            findings += _from_exact(sample, known, known.log_value, interval, better)
    return findings


def worst(verdicts: list[str]) -> str:
    return max(verdicts, key=VERDICTS.index, default=OK)


def _flaws(sample: Sample, known: Knowledge, better: str) -> Iterator[Finding]:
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


def _from_sample(sample: Sample, known: Knowledge, advice: str, hit_noun: str) -> Iterator[Finding]:
    exactly_constant = sample.is_constant and known.rel_error is not None and known.rel_error < 1e-9
    if sample.effective_size < ENOUGH_HITS - 1e-6 and not exactly_constant:
        yield (
            UNRELIABLE if sample.effective_size < FAR_TOO_FEW_HITS else SUSPECT,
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


def _from_probe(unseen: Unseen | None, width: float, better: str) -> Iterator[Finding]:
    if unseen is None or not unseen.matters(width):
        return
    level = UNRELIABLE if unseen.least > _LARGE_SHIFT * width else SUSPECT
    if unseen.by_splitting:
        yield (
            level,
            f"An independent search by splitting found a part of the event that the proposal all but never visits, "
            f"worth about {unseen.share:.2g} times the estimate. Use {better}.",
        )
    else:
        example = f", such as {unseen.transition}" if unseen.transition else ""
        yield (
            level,
            f"The proposal all but never takes some transitions that the visited states offer{example}. Paths forced "
            f"through them are worth about {unseen.share:.2g} times the estimate, and the interval knows nothing "
            f"of them. Give them more probability, with the method 'bfb' or {better}.",
        )


def _from_exact(
    sample: Sample, known: Knowledge, log_value: float, interval: Interval, better: str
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
