"""The derivatives of a probability in a model's real constants."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import stdtrit

from jaxrare.families.markov.expressions.scope import Replacing
from jaxrare.families.markov.models.chain import Chain, Reach, exit_rates, window_of
from jaxrare.families.markov.models.origin import origin_of
from jaxrare.families.markov.models.problem import Problem, with_start_row
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.readers.questions import any_question, markov_chain
from jaxrare.families.markov.samplers.rule_sampler import jump_sampler
from jaxrare.families.markov.samplers.scores import EntryScores, RuleScores, Scorable, Scoring
from jaxrare.numerics.logs import exp
from jaxrare.numerics.moments import WeightMoments, effective_size
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.errors import InputError, is_number, unknown

_SHIFT, _DIFFERENCE_ERROR = 1e-5, 1e-8
_ONLY_FOR = "Sensitivities are for a probability of a Markov chain, such as P=? [ F b ]."


@dataclass(frozen=True)
class Sensitivity:
    """`elasticity` is the derivative times `value` over the probability, which cannot underflow. NaN is undefined."""

    value: float
    derivative: float
    interval: tuple[float, float]
    elasticity: float
    elasticity_interval: tuple[float, float]


class Differences:
    """The model, and its question, with each constant moved up and down."""

    def __init__(self, model: object, question: object, wanted: bool | Sequence[str]) -> None:
        model = markov_chain(model, _ONLY_FOR)
        if not isinstance(reach := any_question(model, question), Reach):
            raise InputError(_ONLY_FOR)
        if origin_of(model).passing is not None:
            raise InputError("Sensitivities are not supported for a tree with prob= or pdep. See its importances.")
        real = real_constants(model)
        if not real:
            raise InputError("Sensitivities need a model with a real constant, from a file or a function.")
        names = list(real) if wanted is True else [wanted] if isinstance(wanted, str) else list(wanted)  # type: ignore[arg-type]
        for name in (name for name in names if name not in real):
            raise unknown("real constant", str(name), real)
        self.values, self._model, self._reach = {name: real[name] for name in names}, model, reach
        self._shift = _SHIFT * np.array([abs(value) or 1.0 for value in self.values.values()])
        self._undefined = np.zeros(len(self.values), bool)
        self._sides = [[self._moved(index, sign, question) for index in range(len(self.values))] for sign in (1, -1)]
        times = np.array([[asked.time or 1.0 for _, asked in side] for side in self._sides])
        self._stretch = np.log(times[0] / times[1])

    def _moved(self, index: int, sign: int, question: object) -> tuple[Any, Any]:
        name, value = list(self.values.items())[index]
        try:
            moved = origin_of(self._model).with_constant(name, Replacing(value + sign * self._shift[index]))
            asked = any_question(moved, question)
            if isinstance(asked, Reach) and self._structure(moved, asked) == self._structure(self._model, self._reach):
                return moved, asked
        except InputError:
            pass
        self._undefined[index] = True
        return self._model, self._reach

    @staticmethod
    def _structure(model: Chain | Rules, reach: Reach) -> object:
        if isinstance(model, Chain):
            masks = (
                model.matrix.indices,
                model.matrix.indptr,
                model.start > 0,
                *map(model.mask, (reach.target, reach.avoid)),
            )
            return window_of(reach), [mask.tobytes() for mask in masks]
        sampler = jump_sampler(model, reach)
        return window_of(reach), sampler.structure, sampler.ranges.tobytes()

    def scorable(self, sampler: Sampler, problem: Problem | None) -> Scorable:
        return Scorable(self.scoring(sampler, problem))

    def scoring(self, sampler: Sampler, problem: Problem | None) -> Scoring:
        """`problem` is the table that the sampler runs on, if any."""
        if isinstance(self._model, Chain):
            assert problem is not None
            scorer: Any = self._by_entry(problem)
        else:
            constants = [
                jax.tree.map(lambda *parts: np.stack(parts), *(jump_sampler(*each).constants for each in side))
                for side in self._sides
            ]
            after = problem and {
                x: column[problem.destination].astype(np.int32) for x, column in problem.chain.variables.items()
            }
            scorer = RuleScores(jump_sampler(self._model, self._reach), constants, self._shift, self._stretch, after)
        return Scoring(sampler, scorer, len(self.values), self._reach.time is not None)

    def _by_entry(self, problem: Problem) -> EntryScores:
        def numbers(chain: Chain, reach: Reach) -> tuple[np.ndarray, np.ndarray]:
            jump = with_start_row(chain.matrix, chain.start)[problem.source + 1, problem.destination]
            if problem.timing is None or (rates := exit_rates(chain)) is None:
                return jump, np.zeros(problem.rows)
            rate = rates[problem.states] * reach.time / self._reach.time
            return jump * np.where(problem.states < 0, 1, rate)[problem.row], np.where(problem.states < 0, 0, rate)

        up, down = (
            [np.stack(columns, axis=1) for columns in zip(*(numbers(*each) for each in side), strict=True)]
            for side in self._sides
        )
        with np.errstate(all="ignore"):
            jump = np.where(up[0] == down[0], 0.0, np.log(up[0] / down[0]))
        return EntryScores(
            problem.successor.clip(0).astype(np.int32), jump / self._shift / 2, (up[1] - down[1]) / self._shift / 2
        )

    def results(self, sums: tuple[WeightMoments, np.ndarray] | None, confidence: float) -> dict[str, Sensitivity]:
        """From the moments of the weights, and their `slope_sums`."""
        found = {}
        for index, (name, value) in enumerate(self.values.items()):
            found[name] = Sensitivity(value, math.nan, (math.nan,) * 2, math.nan, (math.nan,) * 2)
            if sums is not None and sums[0].mean > 0 and sums[0].count > 1 and not self._undefined[index]:
                found[name] = _sensitivity(value, sums[0], *map(float, sums[1][:, index]), confidence)  # type: ignore[call-arg]
        return found


def _sensitivity(value: float, moments: WeightMoments, ws: float, wws: float, wwss: float, level: float) -> Sensitivity:
    paths, mean, size = float(moments.count), float(moments.mean), float(effective_size(moments))
    slope, squares = ws / paths / mean, float(moments.sum2) + paths * mean**2
    quantile = -float(stdtrit(max(size - 1, 1), (1 - level) / 2))
    # A constant may act only on paths too rare to be in the sample.
    floor = -math.log(1 - level) / size / (abs(value) or 1) + _DIFFERENCE_ERROR * abs(slope)
    spreads = wwss - ws**2 / paths, wwss - 2 * slope * wws + slope**2 * squares
    plain, relative = (math.hypot(quantile * math.sqrt(max(x, 0) / paths / (paths - 1)) / mean, floor) for x in spreads)
    probability, elastic = exp(float(moments.log_scale) + math.log(mean)), slope * value
    return Sensitivity(
        value,
        probability * slope,
        (probability * (slope - plain), probability * (slope + plain)),
        elastic,
        (elastic - abs(value) * relative, elastic + abs(value) * relative),
    )


def warnings_of(found: dict[str, Sensitivity], sampled: bool) -> list[str]:
    if not (names := [name for name, each in found.items() if math.isnan(each.elasticity)]):
        return []
    if not sampled:
        return ["No sampled path hit, so there are no sensitivities. Take differences of `exact`."]
    return [
        f"There is no derivative in {', '.join(names)}: a small change alters which paths are possible, or which hit."
    ]


def real_constants(model: Chain | Rules) -> dict[str, float]:
    """A file's constants of type double, and a function's arguments that are floats or have floats as defaults."""
    origin = origin_of(model)
    if not origin.reload:
        return {}
    source, found = origin.reload.args[0], {}
    for name, parameter in inspect.signature(source).parameters.items() if callable(source) else ():
        value = origin.constants.get(name, parameter.default)
        if is_number(value) and (isinstance(value, float) or isinstance(parameter.default, float)):
            found[name] = float(value)
    return found | (origin.names.real_constants() if origin.names else {})
