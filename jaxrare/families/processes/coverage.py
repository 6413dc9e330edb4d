"""The check `coverage` of a process: what its search found beside a sample, and what became of each condition."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.families.processes.noise.rare_sides import source_of_side
from jaxrare.families.processes.runner import Ended
from jaxrare.families.processes.search import ProcessSearch, Round, rare_sites
from jaxrare.families.processes.tracing import Site
from jaxrare.methods.repetitions import Repetition
from jaxrare.numerics.logs import exp
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.peers import passed
from jaxrare.trust.checks import (
    COVERAGE,
    COVERED,
    NEGLIGIBLE,
    NO_HIT,
    NO_TIME,
    OPEN,
    SHIFT,
    UNREACHABLE,
    Condition,
    NotRun,
    Search,
    Unseen,
    named,
)
from jaxrare.trust.intervals import Sample
from jaxrare.trust.request import Request


@dataclass(frozen=True)
class _Tuning:
    # A hidden part under this share of the answer is left alone. A larger one is searched up to so many more times.
    smallest_part: float = 0.03
    most_searches: int = 8
    # An unbiased estimate is seldom this many times the answer.
    far_more: float = 10.0
    # Where instantons are too many, the populations before any learning must find this share of the answer.
    by_score: float = 0.03
    # A sample without splitting must be shown to lack less than this share, by so many repetitions at a time, up to so
    # many, with at most this work in rough nanoseconds.
    resolution: float = 0.1
    repetitions: int = 8
    most_repetitions: int = 200
    most_work: float = 2e10
    # In standard errors.
    sure: float = 3.5
    likely: float = 2.0
    # A side that was not reached is negligible if the weight nearest to it is under so many floors. Two populations
    # came equally near if their gaps differ by this share. A near miss has under this share of a usual gap.
    floors: float = 100.0
    equally_near: float = 0.05
    near_miss: float = 0.01


_TUNING = _Tuning()


def coverage_check(search: ProcessSearch, key_data: np.ndarray, request: Request, better: str, splits: bool) -> Search:
    """For a method that `splits` under the search's guide, or else one that is compared with such splitting."""

    def look(samples: Sequence[Sample], widths: Sequence[float]) -> list[Unseen | NotRun]:
        if not any(sample.hits for sample in samples):
            return [NO_HIT] * len(samples)
        best = search.learn(request.settings, request.clock, request.show)
        if any(each.early for each in best.searched):
            return [NO_TIME] * len(samples)
        keys = np.reshape(key_data, (-1, 2))
        each = zip(keys, samples, widths, strict=False)
        return [_Check(search, best, key, request, better).of(sample, width, splits) for key, sample, width in each]

    return Search(COVERAGE, look, is_required=True)


class _Check:
    def __init__(self, search: ProcessSearch, best: Round, key_data: np.ndarray, request: Request, better: str) -> None:
        self._search, self._key_data, self._request, self._better = search, key_data, request, better
        # For each group of margins, the populations that searched it under the sample's guide.
        self._searched = [[each] for each in best.searched]
        self._has_large_search = best.large_keys is not None

    def of(self, sample: Sample, width: float, splits: bool) -> Unseen | NotRun:
        if not sample.hits:
            return NO_HIT
        estimate = exp(sample.log_mean)
        # The round that made the guide the best was perhaps lucky, so each group needs a later search.
        if not self._has_large_search:
            self._search_again(list(range(len(self._searched))))
        findings = [self._hidden(estimate, width), self._lost(estimate, width), self._unguided(estimate, width)]
        if not splits:
            findings.append(self._beside_splitting(sample, width))
        found = max(findings, key=lambda each: (each.matters(width), each.sure, each.share))
        conditions = self._conditions()
        if found.matters(width):
            behind = {each.condition for each in found.conditions}
            conditions = [replace(each, status=OPEN) if each.condition in behind else each for each in conditions]
        return replace(found, conditions=conditions)

    def _hidden(self, estimate: float, width: float) -> Unseen:
        groups, tolerated = self._search.groups, max(_TUNING.smallest_part, SHIFT * width)
        for _ in range(_TUNING.most_searches // 2):
            worst = self._worst_group()
            if not tolerated < self._hidden_in(self._searched[worst]).mean() / estimate < _TUNING.far_more:
                break
            self._search_again([worst] * 2)
        worst = self._worst_group()
        parts = self._hidden_in(self._searched[worst]) / estimate
        if parts.mean() <= tolerated:
            return Unseen(float(parts.mean()))
        names = [*self._search.dynamics.margin_names(), "the instantons"]
        margins = [Condition(names[margin], None, OPEN) for margin in groups[worst]]
        warning = (
            f"A search of {named(margins)} found a part of the event that the sample's guide all but never reaches, "
            f"worth about {parts.mean():.2g} times the estimate. Use {self._better}."
        )
        sites = self._search.dynamics.program.sites
        causes = [Condition(sites[number].source.text, None, OPEN) for number in rare_sites(self._search.first)]
        return Unseen(float(parts.mean()), max(parts.min(), width), warning, bool(parts.min() > width), causes)

    def _worst_group(self) -> int:
        return int(np.argmax([self._hidden_in(each).mean() for each in self._searched]))

    @staticmethod
    def _hidden_in(populations: list[Ended]) -> np.ndarray:
        return np.array([each.record.hidden for each in populations])

    def _search_again(self, places: list[int]) -> None:
        clock, done = self._request.clock, sum(map(len, self._searched))
        if passed(clock.deadline):
            return
        keys = fold_in(fold_in(self._key_data, 0), done + np.arange(len(places)))
        populations = self._search.search_again([self._search.groups[place] for place in places], keys, clock)
        for place, each in zip(places, populations, strict=True):
            self._searched[place] += [] if each.early else [each]

    def _lost(self, estimate: float, width: float) -> Unseen:
        """A part that an earlier round met, and that learning then lost."""
        ratios = np.sort([each.estimate / estimate for each in self._populations()])
        if ratios[-2] < _TUNING.far_more:
            return Unseen()
        warning = f"Two populations of the search found over {ratios[-2]:.2g} times the estimate. Use {self._better}."
        return Unseen(float(ratios[-2] - 1), width, warning, sure=False)

    def _unguided(self, estimate: float, width: float) -> Unseen:
        """Among many ways to the event, a guide may have learned only those that were met by luck."""
        search = self._search
        by_score = np.median([each.estimate for each in search.rounds[0].searched + search.rounds[0].trials])
        if not search.instantons(self._request.clock).are_too_many or by_score > _TUNING.by_score * estimate:
            return Unseen()
        warning = (
            "The event has more likeliest paths than could be listed, and the score says too little before the end to "
            "find the rest. Estimate its parts one by one."
        )
        return Unseen(0.0, width, warning, sure=False)

    def _beside_splitting(self, sample: Sample, width: float) -> Unseen:
        search, request, done = self._search, self._request, list[Repetition]()
        runner = search.runner_for(search.size, request.settings, request.clock)
        most_work = request.clock.limit.work(0.5, _TUNING.most_work)
        while True:
            done += search.repetitions(
                runner, fold_in(fold_in(self._key_data, 1), len(done) + np.arange(_TUNING.repetitions))
            )
            ratios = np.exp([each.log_estimate - sample.log_mean for each in done])
            excess, error = ratios.mean() - 1, math.hypot(ratios.std(ddof=1) / math.sqrt(len(done)), width / 2)
            if excess + _TUNING.likely * error < _TUNING.resolution + width and excess < _TUNING.likely * error:
                return Unseen(max(excess, 0))
            is_spent = len(done) >= _TUNING.most_repetitions or sum(each.work for each in done) > most_work
            if is_spent or excess > _TUNING.sure * error or passed(request.clock.deadline):
                break
        is_sure = bool(excess > _TUNING.sure * error)
        if not is_sure and excess + _TUNING.likely * error < _TUNING.resolution + width:
            return Unseen(max(excess, 0))
        claim = "lacks a part of the event" if is_sure else "may lack a part of the event"
        warning = f"Splitting finds {ratios.mean():.3g} times the estimate, so the sample {claim}. Use {self._better}."
        return Unseen(max(excess, 0), max(excess - _TUNING.likely * error, width), warning, is_sure)

    def _populations(self) -> list[Ended]:
        rounds = [each for one in self._search.rounds for each in one.searched + one.trials]
        return [*self._search.first, *rounds, *(each for group in self._searched for each in group[1:])]

    def _conditions(self) -> list[Condition]:
        search, program = self._search, self._search.dynamics.program
        gaps, weights = (
            np.array(part).T for part in zip(*(each.record.approach for each in self._populations()), strict=True)
        )
        samples = np.hstack([each.margins for each in search.first])[-1 - len(program.sites) : -1]
        conditions = [Condition(source.text, source.line, OPEN) for source in program.unseen]
        for number, (site, margins) in enumerate(zip(program.sites, samples, strict=True)):
            usual = float(np.median(np.abs(np.nan_to_num(margins, posinf=1e300, neginf=1e300))))
            sides = set[str]()
            for side in (2 * number, 2 * number + 1):
                status = _status(site, gaps[side], weights[side], usual, search.floor)
                # Such as the 0 of an absolute value, which the noise comes ever nearer to.
                is_ruled_out = site.is_continuous and side in search.rare_sides.negligible
                sides.add(NEGLIGIBLE if status == OPEN and is_ruled_out else status)
            rarer = next(status for status in (OPEN, NEGLIGIBLE, UNREACHABLE, COVERED) if status in sides)
            conditions.append(Condition(site.source.text, site.source.line, rarer))
        return conditions + self._out_of_reach()

    def _out_of_reach(self) -> list[Condition]:
        """The sides that are likely enough to matter, and that no population's draws would take."""
        search = self._search
        least = _TUNING.floors * search.floor / max(int(each.record.time) for each in search.first)
        sides = [side for side, chance in search.rare_sides.out_of_reach.items() if chance > least]
        sources = (source_of_side(search.dynamics.program, side) for side in sides)
        return [Condition(source.text, source.line, OPEN) for source in sources if source]


def _status(site: Site, gaps: np.ndarray, weights: np.ndarray, usual_gap: float, floor: float) -> str:
    """Of one side, from each population's least gap to it and its weight there."""
    nearest, second = np.sort(gaps)[:2]
    weight = weights[gaps == nearest].max()
    if nearest == 0:
        return COVERED if weight > floor else NEGLIGIBLE
    if site.reads_unseen and not site.reads_state:
        return OPEN
    if nearest == second:
        return UNREACHABLE
    if nearest < _TUNING.near_miss * usual_gap:
        # As for a narrow window or a hash: with more paths, one would come nearer still.
        return UNREACHABLE if site.is_continuous else OPEN
    if weight < _TUNING.floors * floor:
        return NEGLIGIBLE
    return UNREACHABLE if second < (1 + _TUNING.equally_near) * nearest else OPEN
