"""The slopes of a chain that is sampled. Paths are drawn as they were learned, and weighed for the values in hand."""

import math
from functools import partial
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.markov.coverage.rule_spaces import without_idle_steps
from jaxrare.families.markov.gradients.numbers import Numbers, with_slopes
from jaxrare.families.markov.gradients.populations import Estimated, by_ensemble, by_levels, by_windows
from jaxrare.families.markov.gradients.rule_scores import RuleScores, rule_scores
from jaxrare.families.markov.gradients.scores import CycleScoring, EntryScores, Scorable, Scoring, VariableScores
from jaxrare.families.markov.learning.splitting import FixedEffort
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.origin import listing_of, origin_of
from jaxrare.families.markov.models.problem import Problem, with_start_row
from jaxrare.families.markov.models.rules import Rules, variables_of
from jaxrare.families.markov.projection.windows import Windows
from jaxrare.families.markov.questions.totals import LongRun, Total
from jaxrare.families.markov.readers.questions import query_of
from jaxrare.families.markov.samplers.following import Phases, Weighed
from jaxrare.families.markov.samplers.summing import Summing
from jaxrare.methods.gradients import JUMPS, Parametric, SampleSize, is_precise, on_host, scales_of
from jaxrare.methods.plan import Run
from jaxrare.methods.sources import Populations
from jaxrare.numerics.moments import WeightMoments, moments_of
from jaxrare.numerics.streams import path_seeds
from jaxrare.paths.collectors import SlopedProfile, slope_sums, slopes_and_deviations
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.errors import InputError

# A path that the sample lacks could come to matter unseen. So no number may change by more than this factor.
_FARTHEST = 1.6
_FEWEST_PATHS, _FEWEST_POPULATIONS = 10_000, 16
# Whatever their work, there are enough populations for this relative half-width of the value.
_WIDEST = 0.05
# An elasticity is wanted to within this many times the value's precision, of itself or of this share of the largest.
_LOOSER, _SMALL = 2.0, 0.1
# The work of a step that is sampled, replayed and scored, over that of a plain one.
_SCORING_COST = 8


class ChainScores:
    """Gives a sampler of the model the scores of its paths."""

    def __init__(self, parametric: Parametric) -> None:
        model, question = parametric(parametric.values)
        asked = query_of(model, question).single
        is_sum = isinstance(asked, Total) and asked.over == "time" and asked.steps is None and not listing_of(model)
        if not (is_sum or isinstance(asked, Reach | LongRun)):
            raise InputError(
                "Where a chain is sampled, only P=? [ F b ] and the like, S=? [ b ], and the time or reward of rules "
                "until b, have slopes."
            )
        if origin_of(model).passing is not None:
            raise InputError("A sampled tree with prob= or pdep has no slopes. See its importances.")
        self._parametric, (self._numbers, self._slopes) = parametric, with_slopes(parametric, parametric.values)
        reason = f"{JUMPS}, or a reward reads it" if is_sum else JUMPS
        self.refused = dict.fromkeys(np.flatnonzero(np.isnan(self._slopes[0])).tolist(), reason)
        self.moves_nothing = np.flatnonzero(~self._slopes.any(axis=0)).tolist()
        # The time bound comes last, and counts as one that moves.
        self._moves = np.append(np.nan_to_num(self._slopes[:-1]).any(axis=1), True)

    def scorable(self, sampler: Sampler, problem: Problem | None) -> Scorable:
        return Scorable(self.scoring(sampler, problem))

    def scoring(self, sampler: Sampler, problem: Problem | None, tables: Any = None) -> Scoring:
        """`problem` is the table that the sampler runs on, if any. `tables` are those at other values."""
        numbers, sums = self._numbers, isinstance(sampler, Phases | Summing | Weighed)
        if problem is not None and not isinstance(numbers.asked, Reach):
            raise InputError(
                "A sampled long-run share or mean time has slopes only from paths on the model's rules. Give "
                "max_states=0, or leave a small model to 'auto'."
            )
        tables = self._tables(numbers, self._slopes, problem) if tables is None else tables
        scorer: EntryScores | VariableScores
        if problem is not None and listing_of(numbers.model):
            scorer = EntryScores(problem.successor.clip(0).astype(np.int32), tables)
        else:
            listed = None if problem is None else _listed(numbers.model, problem)
            scorer = VariableScores(self._of_rules(numbers.model, tables), listed)
        return (CycleScoring if sums else Scoring)(sampler, scorer, numbers.reach.time is not None)

    def of_population(self, source: Populations, tables: Any, seed: Array) -> Estimated:
        model, rules, asked = source.model, self._numbers.model, self._numbers.asked
        if isinstance(model, FixedEffort):
            return by_levels(source, self.scoring(model.sampler, source.problem, tables), seed)
        if isinstance(model, Windows):
            return by_windows(source, self._of_rules(rules, tables), seed)
        if source.problem is not None or not isinstance(asked, Reach) or asked.weak:
            raise InputError("The method 'ensemble' gives slopes only of P=? [ F b ] or P=? [ a U b ], for rules.")
        return by_ensemble(source, self._of_rules(without_idle_steps(rules, asked), tables), seed)

    def _of_rules(self, rules: Rules, tables: Any) -> RuleScores:
        return rule_scores(self._numbers, rules, self._moves, tables)

    def tables_at(self, problem: Problem | None, wants_slopes: bool, values: np.ndarray) -> Any:
        """Those of the scorer at other values. Raises InputError where its paths cannot serve."""
        numbers, slopes = (
            with_slopes(self._parametric, values) if wants_slopes else (Numbers(*self._parametric(values)), None)
        )
        first, still = self._numbers, ~self._moves
        if numbers.structure != first.structure or not np.allclose(
            numbers.values[still], first.values[still], 1e-14, 0
        ):
            raise InputError("The model has changed its form.")
        low, high = np.sort([first.values / _FARTHEST, first.values * _FARTHEST], axis=0)
        is_near = (low <= numbers.values) & (numbers.values <= high)
        if not is_near.all() or (slopes is not None and np.nan_to_num(slopes[still]).any()):
            raise InputError("The model has moved too far.")
        return self._tables(numbers, slopes, problem)

    def _tables(self, numbers: Numbers, slopes: np.ndarray | None, problem: Problem | None) -> Any:
        if not listing_of(numbers.model):
            return numbers.values, slopes
        assert problem is not None
        chain, time = numbers.model, numbers.values[-1]
        # Each entry's place among the numbers.
        matrix = chain.matrix.copy()
        matrix.data, starts = np.arange(matrix.nnz) + 1.0, matrix.nnz + np.arange(chain.states) + 1.0
        places = with_start_row(matrix, starts)[problem.source + 1, problem.destination].astype(int) - 1
        # A proposal may have entries that the model lacks, but no hit takes them.
        is_real = places >= 0
        usual, weights = (np.where(is_real, each.values[places], 1e-300) for each in (self._numbers, numbers))
        changes = np.zeros((len(places), 0)) if slopes is None else slopes[places] * is_real[:, None]
        by_time = np.zeros(0) if slopes is None else slopes[-1] / time

        total, usual_total, total_changes = (problem.row_sums(each) for each in (weights, usual, changes))
        weights, usual, total, usual_total = (np.maximum(each, 1e-300) for each in (weights, usual, total, usual_total))
        jumps = np.column_stack([np.log(weights / usual), changes / weights[:, None]])
        shares = np.column_stack([np.log(total / usual_total), total_changes / total[:, None]])
        if problem.timing is None:
            return jumps - shares[problem.row], np.zeros_like(shares)
        stretch, takes_time = time / self._numbers.values[-1], (problem.states >= 0)[:, None]
        jumps += np.where(takes_time, np.append(math.log(stretch), by_time), -shares)[problem.row]
        holding = np.column_stack([stretch * total - usual_total, stretch * (total_changes + total[:, None] * by_time)])
        return jumps, holding * takes_time


def _listed(rules: Rules, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    variables = variables_of(rules)
    after = np.column_stack([problem.chain.variables[name][problem.destination] for name in variables])
    return np.array([each.initial for each in variables.values()], np.int32), after.astype(np.int32)


class Reweighted:
    """Draws samples like that of a `run`. If that is one of independent paths, it had these `scores`. Needs float64."""

    def __init__(self, scores: ChainScores, parametric: Parametric, run: Run, size: SampleSize) -> None:
        self._scores, self._at, self._source = scores, parametric.values, cast(Any, run.details.source())
        self.refused = scores.refused | dict.fromkeys(scores.moves_nothing, "no rate or probability changes with it")
        sample, repetitions = run.outcome.sample, run.details.repetitions
        draws = repetitions or sample.paths
        spread = sample.rel_error * math.sqrt(draws / sample.paths)
        if (sums := run.details.slopes()) is not None:
            by_slopes = _spread_of_elasticities(*sums, scales_of(parametric.values)) / _LOOSER
        else:
            # Populations have not been scored yet, so they take all the work that is allowed.
            by_slopes = _LOOSER * spread if size.rel_error else math.inf
        work = _SCORING_COST * self._source.step_work * sample.steps / draws
        count = size.draws(max(spread, by_slopes), work, round(sample.paths / draws))
        if repetitions and size.paths:
            self._count = max(count, _FEWEST_POPULATIONS // 2)
        elif repetitions:
            needed = (2 * spread / max(size.rel_error or 0, _WIDEST)) ** 2
            self._count = max(count, _FEWEST_POPULATIONS, math.ceil(needed))
        else:
            self._count, spread = count if size.paths else max(count, _FEWEST_PATHS), max(spread, 1)
        self._usual_error = spread / math.sqrt(self._count)

    def value(self, values: Array, key_data: Array) -> Array:
        return self._sampled(values, key_data, wants_slopes=False)[0]

    def value_and_slopes(self, values: Array, key_data: Array) -> tuple[Array, Array]:
        return self._sampled(values, key_data, wants_slopes=True)

    def _sampled(self, values: Array, key_data: Array, wants_slopes: bool) -> tuple[Array, Array]:
        tables_at = partial(self._scores.tables_at, self._source.problem, wants_slopes)
        draw = self._by_populations if isinstance(self._source, Populations) else self._by_paths
        moments, sums, has_ended = draw(on_host(tables_at, tables_at(self._at), values), key_data)

        error = jnp.sqrt(moments.sum2) / (moments.count * moments.mean)
        is_sound = has_ended & is_precise(error, self._usual_error)
        value, slopes = moments.log_scale + jnp.log(moments.mean), sums[0] / (moments.count * moments.mean)
        return jnp.where(is_sound, value, jnp.nan), jnp.where(is_sound, slopes, jnp.nan)

    def _by_paths(self, tables: Any, key_data: Array) -> tuple[WeightMoments, Array, Array]:
        scoring = self._scores.scoring(self._source.sampler, self._source.problem, tables)
        tally, profile = self._source.run(Scorable(scoring), SlopedProfile(), key_data, self._count)
        return profile.moments, profile.slopes, tally.truncated + tally.invalid == 0

    def _by_populations(self, tables: Any, key_data: Array) -> tuple[WeightMoments, Array, Array]:
        seeds = path_seeds(key_data, jnp.arange(self._count))
        logs, scores, have_ended = lax.map(partial(self._scores.of_population, self._source, tables), seeds)
        moments = moments_of(logs, jnp.ones(self._count, bool))
        return moments, slope_sums(jnp.exp(logs - moments.log_scale), scores), have_ended.all()


def _spread_of_elasticities(moments: WeightMoments, sums: np.ndarray, scales: np.ndarray) -> float:
    """The largest relative deviation for one draw."""
    slopes, deviations = slopes_and_deviations(moments, sums)
    sizes = np.abs(np.nan_to_num(slopes * scales))
    return float(np.max(np.nan_to_num(deviations * scales) / np.maximum(sizes, _SMALL * sizes.max() + 1e-300)))
