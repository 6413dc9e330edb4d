"""The names of an SBML model, as definitions in a scope.

A property reads a species as its number of molecules. In the model's own formulas it stands for an amount in its own
unit, or for a concentration.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxrare.families.markov.expressions.expression import REAL
from jaxrare.families.markov.expressions.scope import Definition, Node, Scope, error_at
from jaxrare.families.markov.readers.sbml.formulas import PER_UNIT, Units, formula_of
from jaxrare.runtime.errors import shown, unknown

# Before a name: its value at time 0.
AT_START = "#initial "


def references_of(reaction: Any) -> Iterator[tuple[Any, int]]:
    """Its reactants with −1, and its products with 1."""
    yield from ((each, -1) for each in reaction.getListOfReactants())
    yield from ((each, 1) for each in reaction.getListOfProducts())


class Symbols:
    """`reacting` has the species that reactions change. They are left for the caller to define as variables."""

    def __init__(self, path: Path, model: Any, scope: Scope) -> None:
        self._path, self._model, self._scope = path, model, scope
        reactions = list(model.getListOfReactions())
        references = [each for reaction in reactions for each, _ in references_of(reaction)]
        quantities = [*model.getListOfCompartments(), *model.getListOfParameters(), *model.getListOfSpecies()]
        quantities += [each for each in references if each.isSetId() and model.getLevel() > 2]
        self._known = self._by_name([(each.getId(), each) for each in (*quantities, *reactions)], "is declared twice")
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.rules = self._by_name([(each.getVariable(), each) for each in model.getListOfRules()], "has two rules")
        assignments = [(each.getSymbol(), each) for each in model.getListOfInitialAssignments()]
        self._assignments = self._by_name(assignments, "has two initial assignments")
        for name, setter in (*self.rules.items(), *self._assignments.items()):
            self._check_known(name, self.where(setter))
        self.reacting = self._reacting(references)
        self._settable = [PER_UNIT]
        self.units = Units(model, self.reacting, scope, self.where)
        for function in model.getListOfFunctionDefinitions():
            self._define_function(function)
        for quantity in quantities:
            self._define(quantity)
        for reaction in reactions:
            self._define_rate(reaction)
        self._check_given()

    def where(self, element: Any) -> str:
        name = element.getId() if element.isSetId() else ""
        return f"{self._path}, line {element.getLine()}, {element.getElementName()} {name and shown(name)}".rstrip()

    def _by_name(self, pairs: list[tuple[str, Any]], if_repeated: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, element in pairs:
            if name in found:
                raise error_at(self.where(element), f"{shown(name)} {if_repeated}.")
            found[name] = element
        return found

    def _check_known(self, name: str, where: str) -> None:
        if name not in self._known:
            raise error_at(where, unknown("name", name, self._known))

    def _reacting(self, references: list[Any]) -> dict[str, Any]:
        changed = set()
        for reference in references:
            if (name := reference.getSpecies()) not in self.species:
                raise error_at(self.where(reference), unknown("species", name, self.species))
            if not self.species[name].getBoundaryCondition() and not self.species[name].getConstant():
                if name in self.rules:
                    raise error_at(self.where(reference), f"{shown(name)} has a rule, so no reaction may change it.")
                changed.add(name)
        return {name: each for name, each in self.species.items() if name in changed}

    def _define_function(self, function: Any) -> None:
        where = self.where(function)
        parameters = tuple(function.getArgument(place).getName() for place in range(function.getNumArguments()))

        def argument(name: str) -> Node:
            if name not in parameters:
                raise error_at(where, unknown("argument", name, parameters))
            return Node("name", (), where, name)

        body = formula_of(function.getBody(), where, argument)
        self._scope.define(function.getId(), Definition(body, where, parameters=parameters), where)

    def _define(self, quantity: Any) -> None:
        name, where = quantity.getId(), self.where(quantity)
        if name in self.rules:
            for prefix in ("", AT_START):
                body = self._as_amount(name, self.formula(self.rules[name], bool(prefix)), bool(prefix))
                body = self._in_molecules(name, body)
                self._scope.define(prefix + name, Definition(body, where), where)
        elif name in self.reacting:
            if (initial := self._initial_value(quantity)) is None:
                raise error_at(where, "it has no initial amount.")
            self._scope.define(AT_START + name, Definition(self._in_molecules(name, initial), where), where)
        else:
            value = self._initial_value(quantity)
            self._define_constant(name, value and self._in_molecules(name, value), where)

    def _define_constant(self, name: str, value: Node | None, where: str) -> None:
        self._scope.define(name, Definition(None if name in self._scope.given else value, where, REAL), where)
        self._settable.append(name)

    def _initial_value(self, quantity: Any) -> Node | None:
        """For a species, its amount."""
        name, where = quantity.getId(), self.where(quantity)
        if name in self._assignments:
            return self._as_amount(name, self.formula(self._assignments[name], at_start=True), True)
        if name in self.species and quantity.isSetInitialConcentration():
            concentration = Node("literal", (), where, quantity.getInitialConcentration())
            return Node("*", (concentration, self._size(quantity, at_start=True)), where)
        for attribute in ("InitialAmount", "Size", "Value", "Stoichiometry"):
            if hasattr(quantity, f"isSet{attribute}") and getattr(quantity, f"isSet{attribute}")():
                return Node("literal", (), where, getattr(quantity, f"get{attribute}")())
        return None

    def _size(self, species: Any, at_start: bool) -> Node:
        return self.symbol(species.getCompartment(), self.where(species), at_start)

    def _is_concentration(self, name: str) -> bool:
        if name not in self.species or self.species[name].getHasOnlySubstanceUnits():
            return False
        compartment = self._model.getCompartment(self.species[name].getCompartment())
        if compartment is None or compartment.getSpatialDimensionsAsDouble() != 0:
            return True
        # A point has no size in level 2. In level 3 it may have one, which counts as any other does.
        size = compartment.getId()
        is_set_elsewhere = size in self.rules or size in self._assignments or size in self._scope.given
        return self._model.getLevel() > 2 and (compartment.isSetSize() or is_set_elsewhere)

    def _in_molecules(self, name: str, amount: Node, op: str = "*") -> Node:
        """Or with "/", back from molecules. What is no species stays as it is."""
        size = self.units.of_species.get(name, 1)
        return amount if size == 1 else Node(op, (amount, Node("literal", (), amount.where, size)), amount.where)

    def _as_amount(self, name: str, value: Node, at_start: bool) -> Node:
        if not self._is_concentration(name):
            return value
        return Node("*", (value, self._size(self.species[name], at_start)), value.where)

    def symbol(self, name: str, where: str, at_start: bool = False) -> Node:
        """What the name stands for in the model's formulas."""
        self._check_known(name, where)
        changes = name in self.rules or name in self.reacting or self._known[name].getElementName() == "reaction"
        value = self._in_molecules(name, Node("name", (), where, AT_START * (at_start and changes) + name), "/")
        if not self._is_concentration(name):
            return value
        if self.species[name].getCompartment() in self.species:
            raise error_at(self.where(self.species[name]), "its compartment is a species.")
        return Node("/", (value, self._size(self.species[name], at_start)), where)

    def formula(self, element: Any, at_start: bool = False) -> Node:
        where = self.where(element)
        return formula_of(element.getMath(), where, lambda name: self.symbol(name, where, at_start), at_start)

    def _define_rate(self, reaction: Any) -> None:
        """A reaction's name stands for its rate. Its own parameters go by REACTION.NAME."""
        name, where, law = reaction.getId(), self.where(reaction), reaction.getKineticLaw()
        if law is None:
            raise error_at(where, "it has no kinetic law.")
        own = list(law.getListOfLocalParameters() if self._model.getLevel() > 2 else law.getListOfParameters())
        local = self._by_name([(each.getId(), each) for each in own], "is declared twice")
        for each in own:
            self._define_constant(f"{name}.{each.getId()}", _literal(each, self.where(each)), self.where(each))
        for prefix in ("", AT_START):

            def symbol(other: str, at_start: bool = bool(prefix)) -> Node:
                is_local = other in local
                return Node("name", (), where, f"{name}.{other}") if is_local else self.symbol(other, where, at_start)

            self._scope.define(prefix + name, Definition(formula_of(law.getMath(), where, symbol), where), where)

    def _check_given(self) -> None:
        scope = self._scope
        for name in () if scope.borrowed else scope.given:
            if name in self.reacting:
                raise error_at(self.where(self.species[name]), f"it is a variable. Set it with --start {name}=...")
            if name not in scope.definitions:
                raise unknown("constant", name, [*scope.open_constants(), *self._settable])
        scope.check_given()


def _literal(parameter: Any, where: str) -> Node | None:
    return Node("literal", (), where, parameter.getValue()) if parameter.isSetValue() else None
