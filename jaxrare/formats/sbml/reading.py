"""An SBML model as rules: amounts count molecules, and a kinetic law is the rate at which its reaction fires."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxrare.formats.sbml.document import flat_document, library
from jaxrare.formats.sbml.reversible import Split, split_rate
from jaxrare.formats.sbml.symbols import AT_START, Symbols, references_of
from jaxrare.formats.scope import Node, Scope, at, error_at
from jaxrare.formats.text import at_line
from jaxrare.models.expressions import LARGEST_INT, REAL, Expr, all_of
from jaxrare.models.origin import origin_of, set_origin
from jaxrare.models.rules.rules import Rules, add_command, variables_of
from jaxrare.models.rules.transitions import check_size
from jaxrare.runtime.errors import InputError, shown

# A concentration times a size may miss a whole number by this much, relatively.
_ROUNDING = 1e-9


def read_sbml(path: Path, scope: Scope) -> Rules:
    document = flat_document(path)
    model, rules = document.getModel(), Rules("ctmc")
    _refuse_other_dynamics(path, model)
    symbols = Symbols(path, model, scope)
    if not symbols.reacting:
        raise at_line(path, model.getLine(), "no reaction changes a species.")
    for name, species in symbols.reacting.items():
        where = symbols.where(species)
        amount = _whole(scope, Node("name", (), where, AT_START + name), "its initial amount")
        scope.define(name, rules.variable(name, 0, initial=amount), where)
    for reaction in model.getListOfReactions():
        _add_reaction(rules, reaction, symbols, scope)
    check_size(rules)
    for name in dict.fromkeys([*symbols.species, *symbols.rules]):
        scope.rewards[name] = Node("name", (), scope.definitions[name].where if name in scope.definitions else "", name)
    set_origin(rules, replace(origin_of(rules), warnings=_unit_warnings(model, symbols)))
    return rules


def _refuse_other_dynamics(path: Path, model: Any) -> None:
    for event in model.getListOfEvents():
        raise at_line(path, event.getLine(), "events are not supported.")
    for rule in (each for each in model.getListOfRules() if not each.isAssignment()):
        raise at_line(path, rule.getLine(), f"{'rate' if rule.isRate() else 'algebraic'} rules are not supported.")
    for reaction in (each for each in model.getListOfReactions() if each.isSetFast() and each.getFast()):
        raise at_line(path, reaction.getLine(), f"fast reactions, as {shown(reaction.getId())} is, are not supported.")


def _whole(scope: Scope, node: Node, what: str) -> int:
    value = scope.fixed(node, REAL, what)
    if not 0 <= value <= LARGEST_INT:
        raise error_at(node.where, f"{what} is {value:g}, and must be from 0 to {LARGEST_INT:,}.")
    if abs(value - round(value)) > _ROUNDING * value:
        raise error_at(node.where, f"{what} is {value:.10g}. Amounts count molecules, so fractional ones are refused.")
    return round(value)


def _stoichiometry(reference: Any, symbols: Symbols, scope: Scope) -> int:
    """Times its conversion factor."""
    where, model = symbols.where(reference), reference.getModel()
    if reference.isSetStoichiometryMath():
        number = symbols.formula(reference.getStoichiometryMath())._replace(where=where)
    elif reference.isSetId() and model.getLevel() > 2:
        number = symbols.symbol(reference.getId(), where)
    elif model.getLevel() > 2 and not reference.isSetStoichiometry():
        raise error_at(where, "it has no stoichiometry.")
    else:
        number = Node("literal", (), where, reference.getStoichiometry())
    if factor := symbols.species[reference.getSpecies()].getConversionFactor() or model.getConversionFactor():
        number = Node("*", (number, symbols.symbol(factor, where)), where)
    return _whole(scope, number, f"the stoichiometry of {reference.getSpecies()}")


def _add_reaction(rules: Rules, reaction: Any, symbols: Symbols, scope: Scope) -> None:
    where, reactants, products = symbols.where(reaction), Counter[str](), Counter[str]()
    for reference, side in references_of(reaction):
        if reference.getSpecies() in symbols.reacting:
            (reactants if side < 0 else products)[reference.getSpecies()] += _stoichiometry(reference, symbols, scope)
    reactants, products = +reactants, +products
    rate = scope.resolve(Node("name", (), where, reaction.getId()), REAL, "a kinetic law")
    with at(where):
        rates = split_rate(rate, reactants, products) if reaction.getReversible() else Split(rate, None)
        if rates is None:
            raise InputError(
                "it is reversible, and its one net rate does not split into a forward rate less a backward one. Write "
                'it as two reactions, or mark it reversible="false".'
            )
        _add_direction(rules, rates.forward, reactants, products, where)
        _add_direction(rules, rates.backward, products, reactants, f"{where}, backward")


def _add_direction(rules: Rules, rate: Expr | None, used: Counter[str], made: Counter[str], where: str) -> None:
    """It cannot fire while a species that it uses is short, whatever its law says."""
    amounts = {name: variables_of(rules)[name].node for name in (*used, *made)}
    changes = {name: made[name] - used[name] for name in amounts if made[name] != used[name]}
    if rate is not None and changes:
        guard = all_of(amounts[name] >= number for name, number in used.items())
        updates = {name: amounts[name] + change for name, change in changes.items()}
        add_command(rules, guard, [(rate, updates)], where, None, None)


def _unit_warnings(model: Any, symbols: Symbols) -> tuple[str, ...]:
    mole = library().UNIT_KIND_MOLE
    for species in symbols.reacting.values():
        name = species.getSubstanceUnits() or (model.getSubstanceUnits() if model.getLevel() > 2 else "substance")
        definition = model.getUnitDefinition(name)
        units = [] if definition is None else list(definition.getListOfUnits())
        # Some tools write an item as a mole over Avogadro's number.
        sizes = [each.getMultiplier() * 10.0 ** each.getScale() for each in units if each.getKind() == mole]
        if any(size > 1e-23 for size in sizes) or (definition is None and name in ("mole", "substance")):
            return (
                f"{symbols.where(species)}: its unit is the mole, or a part of one, but every amount is read as a "
                "number of molecules. If that is right, set the substance's unit to item.",
            )
    return ()
