"""Which elements of a tree can no longer sway its top. States that differ only in those are as one."""

from jaxrare.families.fault_trees.graphs import strong_components
from jaxrare.families.fault_trees.state import State
from jaxrare.families.fault_trees.tree import PAND, POR
from jaxrare.families.markov.expressions.expression import BOOL, Expr, any_of, constant


class Relevance:
    """An element is `watched` while one that it sways is `open`: watched, and neither failed for good nor fail-safe.

    Elements that sway each other are watched together. For a `first_failure`, the top fails for good.
    """

    def __init__(self, state: State, first_failure: bool) -> None:
        self._state, self._first_failure, tree = state, first_failure, state.tree
        self.watched: dict[int, Expr] = {}
        self.open: dict[int, Expr] = {}
        watchers: dict[int, list[Expr]] = {index: [] for index in range(len(tree))}
        watchers[tree.top].append(self._is_undecided(tree.top))
        for members in reversed(strong_components([tree.top], tree.swaying)):
            is_watched = any_of(each for index in members for each in watchers[index])
            for index in members:
                self.watched[index], self.open[index] = is_watched, is_watched & self._is_undecided(index)
                for other in tree.swaying(index):
                    watchers[other].append(self.open[index])

    def _is_undecided(self, index: int) -> Expr:
        state, tree = self._state, self._state.tree
        if index in tree.recovering and not (self._first_failure and index == tree.top):
            return constant(True)
        is_priority = index in tree.gates and tree.gates[index].kind in (PAND, POR)
        return ~state.failed[index] & ~state.variables[index] if is_priority else ~state.failed[index]

    def usual_values(self) -> dict[str, Expr]:
        """For the variables: their own values, or where they no longer matter, those of a failed element."""
        state, tree, found = self._state, self._state.tree, dict[str, Expr]()
        for index, variable in state.variables.items():
            if variable.type == BOOL:
                found[variable.value] = variable if index == tree.top else variable & self.watched[index]
            else:
                failed = tree.events[index].phases if index in tree.events else len(tree.inputs(index))
                found[variable.value] = self.open[index].where(variable, failed)
        return found | {each.value: each | ~self.watched[spare] for spare, each in state.activated.items()}
