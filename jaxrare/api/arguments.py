"""The arguments of `estimate` that say how to estimate. Checking the usual ones needs no JAX."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES
from jaxrare.families.table import AUTO, is_auto
from jaxrare.numerics.seeds import key_data_of_seed
from jaxrare.runtime.budget import TimeLimit
from jaxrare.runtime.errors import is_number, number_between, refuse_tracing, whole_number
from jaxrare.runtime.options import Options
from jaxrare.runtime.peers import agreed, now

if TYPE_CHECKING:
    from jaxrare.api.choosing import MethodChoice
    from jaxrare.hardware.devices import Device

# What is left of a time limit that has been used up: enough to be accepted, so that one round runs.
LAST_MOMENT = 1e-3


@dataclass(frozen=True)
class EstimateArguments:
    """`time_limit` counts from the moment `since`. One part of a larger question is planned for that limit, but is
    stopped after the `seconds_allowed`. The paths get `scores` for slopes.
    """

    key: Any
    method: "MethodChoice" = AUTO
    options: Options = None
    proposal: object = None
    paths: int | None = None
    rel_error: float | None = None
    time_limit: float | None = None
    confidence: float = 0.95
    interval: str = "auto"
    weight_bound: float | None = None
    sensitivities: bool | Sequence[str] = False
    max_states: int = DEFAULT_MAX_STATES
    max_steps: int | None = None
    chunk_size: int | None = None
    devices: "Sequence[Device] | None" = None
    keeps_proposal: bool = False
    keeps_paths: bool = False
    # It is given the best `Estimate` so far, before any step that cannot be interrupted.
    so_far: Callable[[Any], None] | None = None
    scores: Any = None
    since: float = field(default_factory=time.monotonic)
    seconds_allowed: float | None = None

    def check(self) -> None:
        refuse_tracing()
        for name in ("rel_error", "time_limit"):
            if getattr(self, name) is not None:
                number_between(name, getattr(self, name))
        number_between("confidence", self.confidence, 0, 1)
        whole_number("max_states", self.max_states, 0)
        if any(each is not None for each in (self.max_steps, self.chunk_size, self.devices)):
            from jaxrare.paths.runner import Settings

            Settings(self.max_steps, self.chunk_size, self.devices)
        assert self.key_data.shape == (2,)

    @property
    def seed(self) -> int | None:
        return int(self.key) if is_number(self.key) else None

    @property
    def key_data(self) -> np.ndarray:
        if not hasattr(self.key, "dtype") or is_number(self.key):
            return key_data_of_seed(self.key)
        from jaxrare.numerics.streams import key_data_of

        return np.asarray(key_data_of(self.key))

    @property
    def is_left_to_auto(self) -> bool:
        return is_auto(self.method) and not self.options and self.proposal is None

    @property
    def needs_no_sample(self) -> bool:
        """Whether an exact value is all that is asked for."""
        is_plain = self.interval in ("auto", "student", "normal") and self.weight_bound is None
        keeps_sample = self.keeps_proposal or self.keeps_paths or self.scores is not None
        return self.is_left_to_auto and is_plain and self.paths is None and not keeps_sample

    @property
    def seconds_left(self) -> float | None:
        """All processes agree on it."""
        allowed = self.seconds_allowed or self.time_limit
        return allowed and max(agreed(allowed - (time.monotonic() - self.since)), LAST_MOMENT)

    @property
    def limit(self) -> TimeLimit:
        return TimeLimit(self.time_limit or math.inf, now() + (self.seconds_left or math.inf))

    def for_part(self, parts: int, parts_left: int) -> "EstimateArguments":
        """For one of so many equal `parts`. It may use the time that earlier ones have saved."""
        planned, left = self.time_limit and self.time_limit / parts, self.seconds_left
        allowed = left and left / parts_left
        return replace(self, time_limit=planned, seconds_allowed=allowed, since=time.monotonic(), so_far=None)
