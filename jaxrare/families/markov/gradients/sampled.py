"""The slopes of a chain that is sampled. Paths are drawn as they were learned, and weighed for the values in hand."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.markov.gradients.numbers import Numbers, moving_weights, with_slopes
from jaxrare.families.markov.gradients.scores import CycleScoring, EntryScores, RuleScores, Scorable, Scoring
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.origin import listing_of, origin_of
from jaxrare.families.markov.models.problem import Problem, with_start_row
from jaxrare.families.markov.questions.events import with_conditions
from jaxrare.families.markov.questions.totals import LongRun
from jaxrare.families.markov.readers.questions import query_of
from jaxrare.families.markov.samplers.following import Phases
from jaxrare.families.markov.samplers.rule_sampler import jump_sampler
from jaxrare.families.markov.samplers.summing import Summing
from jaxrare.methods.gradients import JUMPS, Parametric, SampleSize, is_carried, on_host, scales_of
from jaxrare.methods.plan import Run
from jaxrare.methods.sources import Populations, Sampled, run_population
from jaxrare.numerics.moments import WeightMoments, effective_size, moments_of
from jaxrare.numerics.streams import path_seeds
from jaxrare.paths.collectors import SlopedProfile, slope_sums, slopes_and_deviations
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.errors import InputError

# A path that the sample lacks could come to matter unseen. So no number may change by more than this factor.
_FARTHEST = 1.6
_FEWEST_PATHS, _FEWEST_POPULATIONS = 10_000, 32
# An elasticity is wanted to within this many times the value's precision, of itself or of this share of the largest.
_LOOSER, _SMALL = 2.0, 0.1
# The work of a step that is sampled, replayed and scored, over that of a plain one.
_SCORING_COST = 8


class ChainScores:
    """Gives a sampler of the model the scores of its paths."""

    def __init__(self, parametric: Parametric) -> None:
        model, question = parametric(parametric.values)
        asked = query_of(model, question).single
        if not isinstance(asked, Reach | LongRun):
            raise InputError("Where a chain is sampled, only P=? [ F b ] and the like, and S=? [ b ], have slopes.")
        self.is_of_share = isinstance(asked, LongRun)
        if origin_of(model).passing is not None:
            raise InputError("A sampled tree with prob= or pdep has no slopes. See its importances.")
        self._parametric, (self._numbers, self._slopes) = parametric, with_slopes(parametric, parametric.values)
        self.refused = dict.fromkeys(np.flatnonzero(np.isnan(self._slopes[0])).tolist(), JUMPS)
        self.moves_nothing = np.flatnonzero(~self._slopes.any(axis=0)).tolist()
        # The time bound comes last, whether it moves or not.
        self._move = [*np.flatnonzero(np.nan_to_num(self._slopes[:-1]).any(axis=1)).tolist(), len(self._slopes) - 1]

    def scorable(self, sampler: Sampler, problem: Problem | None) -> Scorable:
        return Scorable(self.scoring(sampler, problem))

    def scoring(self, sampler: Sampler, problem: Problem | None) -> Scoring:
        """`problem` is the table that the sampler runs on, if any."""
        numbers = self._numbers
        if self.is_of_share and (problem is not None or not isinstance(sampler, Phases | Summing)):
            raise InputError(
                "A sampled long-run share has slopes only from paths on the model's rules. Use the method 'bfb' with "
                "max_states=0, or leave a small model to 'auto'."
            )
        reach = Reach(numbers.asked.states) if self.is_of_share else numbers.asked
        scorer: EntryScores | RuleScores
        tables = self._tables(numbers, self._slopes, problem)
        if listing_of(numbers.model):
            assert problem is not None
            scorer = EntryScores(problem.successor.clip(0).astype(np.int32), tables)
        else:
            after = problem and {
                name: column[problem.destination].astype(np.int32) for name, column in problem.chain.variables.items()
            }
            fixed = tuple(moving_weights(numbers, self._slopes)), tuple(self._move), numbers.model.type == "ctmc"
            rules = jump_sampler(numbers.model, with_conditions(numbers.model, reach))
            scorer = RuleScores(rules, numbers.values[-1], after, tables, *fixed)
        return (CycleScoring if self.is_of_share else Scoring)(sampler, scorer, reach.time is not None)

    def tables_at(self, problem: Problem | None, wants_slopes: bool, values: np.ndarray) -> Any:
        """Those of the scorer at other values. Raises InputError where its paths cannot serve."""
        numbers, slopes = (
            with_slopes(self._parametric, values) if wants_slopes else (Numbers(*self._parametric(values)), None)
        )
        first, still = self._numbers, np.setdiff1d(np.arange(len(self._slopes)), self._move)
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
            return numbers.values, None if slopes is None else slopes[self._move]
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


class Reweighted:
    """Draws samples like that of a `run` which had these `scores`. Needs float64."""

    def __init__(self, scores: ChainScores, parametric: Parametric, run: Run, size: SampleSize) -> None:
        self._scores, self._at, self._source = scores, parametric.values, cast(Any, run.details.source())
        self.refused = scores.refused | dict.fromkeys(scores.moves_nothing, "no rate or probability changes with it")
        sums, sample = run.details.slopes(), run.outcome.sample
        assert sums is not None
        draws, spread = float(sums[0].count), math.sqrt(max(float(sums[0].count / effective_size(sums[0])) - 1, 0))
        by_slopes = _spread_of_elasticities(*sums, scales_of(parametric.values)) / _LOOSER
        work = _SCORING_COST * self._source.step_work * sample.steps / draws
        count = size.draws(max(spread, by_slopes), work, round(sample.paths / draws))
        is_splitting = isinstance(self._source, Populations)
        self._count = max(count, _FEWEST_POPULATIONS if is_splitting else 0 if size.paths else _FEWEST_PATHS)
        self._usual_error = max(spread, 1.0 * (not is_splitting)) / math.sqrt(self._count)

    def value(self, values: Array, key_data: Array) -> Array:
        return self._sampled(values, key_data, wants_slopes=False)[0]

    def value_and_slopes(self, values: Array, key_data: Array) -> tuple[Array, Array]:
        return self._sampled(values, key_data, wants_slopes=True)

    def _sampled(self, values: Array, key_data: Array, wants_slopes: bool) -> tuple[Array, Array]:
        source = self._source
        is_splitting = isinstance(source, Populations)
        scoring = source.model.sampler if is_splitting else self._scores.scoring(source.sampler, source.problem)
        tables_at = partial(self._scores.tables_at, source.problem, wants_slopes)
        tables = on_host(tables_at, tables_at(self._at), values)
        scoring = replace(scoring, scorer=replace(scoring.scorer, tables=tables))
        moments, sums, has_ended = (self._by_populations if is_splitting else self._by_paths)(source, scoring, key_data)

        error = jnp.sqrt(moments.sum2) / (moments.count * moments.mean)
        is_sound = has_ended & is_carried(error, self._usual_error)
        value, slopes = moments.log_scale + jnp.log(moments.mean), sums[0] / (moments.count * moments.mean)
        return jnp.where(is_sound, value, jnp.nan), jnp.where(is_sound, slopes, jnp.nan)

    def _by_paths(self, source: Sampled, scoring: Scoring, key_data: Array) -> tuple[WeightMoments, Array, Array]:
        tally, profile = source.run(Scorable(scoring), SlopedProfile(), key_data, self._count)
        return profile.moments, profile.slopes, tally.truncated + tally.invalid == 0

    def _by_populations(
        self, source: Populations, scoring: Scoring, key_data: Array
    ) -> tuple[WeightMoments, Array, Array]:
        def one(seed: Array) -> tuple[Array, Array, Array]:
            task = source.task(np.zeros(2, np.uint32))
            state = run_population(replace(source.model, sampler=scoring), source.size, seed, task)
            progress = state.population.shared
            log_ratios, *scores = progress.crossing.arrivals.state[2]
            log_mean = jax.nn.logsumexp(log_ratios) - math.log(len(log_ratios))
            means = jnp.array([jax.nn.softmax(log_ratios) @ each for each in scores])
            return state.log_estimate + log_mean, means, (progress.truncated == 0) & ~progress.fault.was_invalid

        logs, scores, have_ended = lax.map(one, path_seeds(key_data, jnp.arange(self._count)))
        moments = moments_of(logs, jnp.ones(self._count, bool))
        return moments, slope_sums(jnp.exp(logs - moments.log_scale), scores), have_ended.all()


def _spread_of_elasticities(moments: WeightMoments, sums: np.ndarray, scales: np.ndarray) -> float:
    """The largest relative deviation for one draw."""
    slopes, deviations = slopes_and_deviations(moments, sums)
    sizes = np.abs(np.nan_to_num(slopes * scales))
    return float(np.max(np.nan_to_num(deviations * scales) / np.maximum(sizes, _SMALL * sizes.max() + 1e-300)))
