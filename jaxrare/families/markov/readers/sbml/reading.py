"""An SBML model as rules: a variable counts each species' molecules, and a command fires each reaction."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxrare.families.markov.expressions.expression import LARGEST_INT, REAL, Expr, all_of
from jaxrare.families.markov.expressions.scope import Node, Scope, at, error_at
from jaxrare.families.markov.models.origin import origin_of, set_origin
from jaxrare.families.markov.models.rules import Rules, add_command, variables_of
from jaxrare.families.markov.models.transitions import check_size
from jaxrare.families.markov.readers.sbml.document import flat_document
from jaxrare.families.markov.readers.sbml.formulas import HOW_TO_COUNT
from jaxrare.families.markov.readers.sbml.reversible import Sides, Split, split_rate
from jaxrare.families.markov.readers.sbml.symbols import AT_START, Symbols, references_of
from jaxrare.formats.text import at_line

# How far a number may be from a whole one, relatively. Amounts in moles are written with few digits, and a conversion
# factor may have another value of Avogadro's number.
_ROUNDING, _ROUNDING_OF_MOLES, _ROUNDING_OF_FACTORS = 1e-9, 0.01, 1e-3


class _Effect(NamedTuple):
    """Of a reaction on one species: its numbers as a reactant and as a product, and the conversion factor."""

    used: float
    made: float
    factor: float

    @property
    def change(self) -> float:
        return self.factor * (self.made - self.used)

    @property
    def needed(self) -> int:
        """The molecules without which it cannot fire. The factor scales what is used up, and not a catalyst."""
        present = min(self.used, self.used * self.factor)
        return max(-round(self.change), math.ceil(present - _ROUNDING_OF_FACTORS), 0)

    def reversed(self) -> "_Effect":
        return _Effect(self.made, self.used, self.factor)


def read_sbml(path: Path, scope: Scope) -> Rules:
    document = flat_document(path)
    model, rules = document.getModel(), Rules("ctmc")
    _refuse_other_dynamics(path, model)
    symbols = Symbols(path, model, scope)
    if not symbols.reacting:
        raise at_line(path, model.getLine(), "no reaction changes a species.")
    for name, species in symbols.reacting.items():
        where = symbols.where(species)
        scope.define(name, rules.variable(name, 0, initial=_initial_count(name, where, symbols, scope)), where)
    symbols.units.check_amounts({name: each.initial for name, each in variables_of(rules).items()})
    for reaction in model.getListOfReactions():
        _add_reaction(rules, reaction, symbols, scope)
    check_size(rules)
    for name in dict.fromkeys([*symbols.species, *symbols.rules]):
        scope.rewards[name] = Node("name", (), scope.definitions[name].where if name in scope.definitions else "", name)
    set_origin(rules, replace(origin_of(rules), warnings=symbols.units.notes()))
    return rules


def _refuse_other_dynamics(path: Path, model: Any) -> None:
    for event in model.getListOfEvents():
        raise at_line(path, event.getLine(), "events are not supported.")
    for rule in (each for each in model.getListOfRules() if not each.isAssignment()):
        raise at_line(path, rule.getLine(), f"{'rate' if rule.isRate() else 'algebraic'} rules are not supported.")


def _initial_count(name: str, where: str, symbols: Symbols, scope: Scope) -> int:
    count = scope.fixed(Node("name", (), where, AT_START + name), REAL, "its initial amount")
    unit = symbols.units.of_species[name]
    said = f"its initial amount is {count:.10g} molecules"
    if not 0 <= count <= LARGEST_INT:
        raise error_at(where, f"{said}, and must be from 0 to {LARGEST_INT:,}.{HOW_TO_COUNT * (unit != 1)}")
    if abs(count - round(count)) > (_ROUNDING if unit == 1 else _ROUNDING_OF_MOLES) * count:
        raise error_at(where, f"{said}, and cannot be fractional.{HOW_TO_COUNT}")
    return round(count)


def _stoichiometry(reference: Any, symbols: Symbols, scope: Scope) -> float:
    where = symbols.where(reference)
    if reference.isSetStoichiometryMath():
        number = symbols.formula(reference.getStoichiometryMath())._replace(where=where)
    elif reference.isSetId() and reference.getLevel() > 2:
        number = symbols.symbol(reference.getId(), where)
    else:
        # libsbml turns a formula that is a rational number into these two.
        parts = reference.getStoichiometry(), reference.getDenominator()
        number = Node("/", tuple(Node("literal", (), where, each) for each in parts), where)
    return scope.fixed(number, REAL, f"the stoichiometry of {reference.getSpecies()}")


def _effects(reaction: Any, symbols: Symbols, scope: Scope) -> dict[str, _Effect]:
    """On the species that it can change."""
    where, used, made = symbols.where(reaction), Counter[str](), Counter[str]()
    for reference, side in references_of(reaction):
        if reference.getSpecies() in symbols.reacting:
            (used if side < 0 else made).update({reference.getSpecies(): _stoichiometry(reference, symbols, scope)})
    effects = {}
    for name in dict.fromkeys([*used, *made]):
        factor_name = symbols.species[name].getConversionFactor() or reaction.getModel().getConversionFactor()
        stated = scope.fixed(symbols.symbol(factor_name, where), REAL, "a conversion factor") if factor_name else None
        effects[name] = _Effect(used[name], made[name], symbols.units.factor(reaction, name, stated))
        change = effects[name].change
        if not abs(change) <= LARGEST_INT or abs(change - round(change)) > _ROUNDING_OF_FACTORS * min(abs(change), 1):
            problem = f"it changes {name} by {change:.10g} molecules, which is fractional or too large."
            raise error_at(where, f"{problem} Check the stoichiometry and any conversion factor.")
    return effects


def _add_reaction(rules: Rules, reaction: Any, symbols: Symbols, scope: Scope) -> None:
    where, effects = symbols.where(reaction), _effects(reaction, symbols, scope)
    products_first = sorted(effects, key=lambda name: not effects[name].made)
    opposite = {name: effects[name].reversed() for name in products_first}
    law = scope.resolve(Node("name", (), where, reaction.getId()), REAL, "a kinetic law")
    if not any(round(each.change) for each in effects.values()):
        return
    with at(where):
        rates = Split(law, None)
        if reaction.getReversible():
            fixed = {reference.getSpecies() for reference, _ in references_of(reaction)} - effects.keys()
            rates = split_rate(law, Sides(_needs(effects), _needs(opposite), fixed))
        firings = symbols.units.of_extent(reaction)
        for rate, its_effects, place in zip(rates, (effects, opposite), (where, f"{where}, backward"), strict=True):
            if rate is not None:
                _add_direction(rules, rate if firings == 1 else rate * firings, its_effects, place)


def _needs(effects: dict[str, _Effect]) -> dict[str, int]:
    return {name: each.needed for name, each in effects.items() if each.needed}


def _add_direction(rules: Rules, rate: Expr, effects: dict[str, _Effect], where: str) -> None:
    """It cannot fire while a species that it needs is short, whatever its law says."""
    amounts = {name: variables_of(rules)[name].node for name in effects}
    guard = all_of(amounts[name] >= number for name, number in _needs(effects).items())
    updates = {name: amounts[name] + round(each.change) for name, each in effects.items() if round(each.change)}
    add_command(rules, guard, [(rate, updates)], where, None, None)
