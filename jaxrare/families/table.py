"""The tables of methods. A method's module is imported only when it is asked for, so help need not wait for JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxrare.runtime.errors import InputError, unknown

if TYPE_CHECKING:
    from jaxrare.methods.planner import Planner

FAMILIES = ("markov", "static", "processes", "walks", "networks")
AUTO = "auto"


@dataclass(frozen=True)
class Methods:
    """For one kind of `models`. A method's home is the module and the class of its `Planner`, within this folder.

    The first of the `learners` is what `auto` means in a study. `given` is the home of the method that samples a
    user's proposal as it is. A family whose `auto` has no choice to make names its `best` method. `robustness`
    needs each path's weight, and takes the `weighted` method for `auto`.
    """

    models: str
    homes: Mapping[str, str]
    learners: tuple[str, ...] = ()
    given: str | None = None
    best: str = AUTO
    weighted: str = AUTO

    def planner(self, name: str) -> "Planner[Any]":
        """With its default options."""
        if name not in self.homes:
            raise unknown("method" if self is all_tables()[0] else f"method for {self.models}", name, self.homes)
        return _planner_at(self.homes[name])

    def given_planner(self) -> "Planner[Any]":
        if self.given is None:
            raise InputError("A walk or a network takes a method, not a proposal.")
        return _planner_at(self.given)


def _planner_at(home: str) -> "Planner[Any]":
    module, _, name = home.partition(":")
    return getattr(import_module(f"jaxrare.families.{module}"), name)()


def tables_of(family: str) -> tuple[Methods, ...]:
    return import_module(f"jaxrare.families.{family}").METHODS


def all_tables() -> list[Methods]:
    return [table for family in FAMILIES for table in tables_of(family)]


def method_names() -> list[str]:
    return list(dict.fromkeys(name for table in all_tables() for name in table.homes))


def learner_names() -> list[str]:
    return list(dict.fromkeys(name for table in all_tables() for name in table.learners))


def is_auto(method: object) -> bool:
    return isinstance(method, str) and method == AUTO
