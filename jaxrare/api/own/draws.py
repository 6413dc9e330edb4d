"""The estimator of a user's `Draws`."""

import math
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from jaxrare.api.own.interface import Draws
from jaxrare.hardware.devices import Device, next_jobs
from jaxrare.methods.plan import Plan
from jaxrare.methods.run import Details, Run, Weights
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import as_keys, fold_in
from jaxrare.paths.checks import check_array
from jaxrare.paths.chunk import Tally
from jaxrare.paths.profile import Profile, WeightProfile, profile_of
from jaxrare.paths.runner import Settings
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.user_code import blaming
from jaxrare.trust.estimator import JobEstimator, Pace, Traits
from jaxrare.trust.keys import SAMPLING
from jaxrare.trust.outcome import draw_and_judge
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample, profiled_sample
from jaxrare.trust.verdict import ExactReference

_profile, _merged = jax.jit(profile_of), jax.jit(Profile().merge)
_MOST_STEPS = 2**53
# The log of the number of orders in which a batch's values could have come, from which an equal batch is no chance.
_NO_COINCIDENCE = 30


@dataclass(frozen=True, kw_only=True)
class DrawPlan(Plan):
    """A fault of `draws` is blamed on a line of `file`."""

    traits: Traits
    known: ExactReference
    draws: Draws
    file: str | None
    may_have_proposal = False

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        request.choice.check(self.traits)
        estimator = _Estimator(self, fold_in(key_data, SAMPLING), request.settings)
        return self.ran(draw_and_judge(estimator, request)[0], _DrawDetails(estimator))

    def batch(self, key_data: np.ndarray, first: int, device: Device) -> np.ndarray:
        """A row of logs and a row of steps, for the draws from number `first` on."""
        size = self.draws.batch_size
        with jax.default_device(device), blaming(self.file):
            drawn = self.draws.draw(as_keys(fold_in(key_data, first + np.arange(size))))
        logs, steps = drawn if isinstance(drawn, tuple) and len(drawn) == 2 else (drawn, 1)
        try:
            logs, steps = np.asarray(logs), np.broadcast_to(np.asarray(steps, float), size)
        except (TypeError, ValueError):
            raise self.fault(f"must return logs, or logs and steps, each as {size:,} numbers") from None
        check_array(logs, (size,), f"The logs that the method {self.method!r} draws")
        for index in np.flatnonzero(~(logs < math.inf))[:1]:
            raise self.fault(f"gave {logs[index]} as the log of draw number {first + index:,}")
        if not np.all((steps >= 0) & (steps < _MOST_STEPS / size)):
            raise self.fault("gave a number of steps that is negative, too large or NaN")
        return np.stack([logs, np.ceil(steps)])

    def fault(self, what: str) -> InputError:
        return InputError(f"The method {self.method!r} {what}.")


class _Estimator(JobEstimator):
    def __init__(self, plan: DrawPlan, key_data: np.ndarray, settings: Settings) -> None:
        self.traits, self.known, self._size = plan.traits, [plan.known], plan.draws.batch_size
        # Small batches say that draws are dear.
        self.pace = Pace("draws", first_look=min(max(10 * self._size, 100), 10_000), most_growth=10)
        self._plan, self._key_data, self._devices = plan, key_data, settings.local_devices
        self._count = self._hits = self._steps = 0
        self._profile: WeightProfile | None = None
        self._last = np.zeros(0)

    @property
    def count(self) -> int:
        return self._count

    def batches(self, first: int, end: int) -> list[np.ndarray]:
        """The next ones, a batch on each device, of which the last may go beyond `end`."""
        name, numbers = f"drawing with {self._key_data.tolist()}", range(first, end, self._size)
        return next_jobs(name, partial(self._plan.batch, self._key_data), numbers, self._devices)

    def _round(self, count: int) -> None:
        for logs, steps in self.batches(self._count, count):
            self._refuse_repeat(logs)
            number = self._count + np.arange(self._size)
            present = number < count
            logs = np.where(present, logs, ZERO)
            found = _profile(logs, np.full(self._size, ZERO), present, number)
            self._profile = found if self._profile is None else _merged(self._profile, found)
            self._count += int(present.sum())
            self._hits += int(np.sum(logs > ZERO))
            self._steps += int(steps[present].sum())

    def _refuse_repeat(self, logs: np.ndarray) -> None:
        """A function with a fixed seed of its own gives one batch over and over, and an interval far too narrow."""
        if np.array_equal(logs, self._last) and _log_orders(logs) >= _NO_COINCIDENCE:
            raise self._plan.fault("gave the same batch twice. Each value must come from its own key")
        self._last = logs

    def samples(self) -> list[Sample]:
        # Work that was given as 0 must not leave a run without a limit.
        tally = Tally._make(map(np.array, (self._count, self._hits, 0, 0, max(self._steps, self._count))))
        return [profiled_sample(tally, jax.device_get(self._profile))]


def _log_orders(values: np.ndarray) -> float:
    counts = np.unique(values, return_counts=True)[1]
    return math.lgamma(len(values) + 1) - sum(math.lgamma(count + 1) for count in counts)


class _DrawDetails(Details):
    def __init__(self, estimator: _Estimator) -> None:
        super().__init__()
        self._estimator = estimator

    def weights(self, paths: int) -> Weights:
        batches, count = [], 0
        while count < paths:
            batches += (new := self._estimator.batches(count, paths))
            count += sum(batch.shape[1] for batch in new)
        logs, steps = np.concatenate(batches, axis=1)[:, :paths]
        return Weights(logs, np.full(paths, math.nan), steps.astype(np.int64))
