"""SBML's mathematics: its trees of MathML as the syntax of expressions, and its units as numbers of molecules."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any

from jaxrare.families.markov.expressions.expression import LARGEST_INT, REAL
from jaxrare.families.markov.expressions.scope import Definition, Node, Scope, error_at
from jaxrare.families.markov.readers.sbml.document import library
from jaxrare.runtime.errors import number_between, shown

# From libsbml's trees of MathML to the syntax of expressions.

# SBML level 3 fixes Avogadro's number at this value.
AVOGADRO = 6.02214179e23
_CONSTANTS = {"exponentiale": math.e, "pi": math.pi, "true": True, "false": False, "avogadro": AVOGADRO}
# Operators of any number of operands, and their values with none.
_CHAINS = {"plus": ("+", 0), "times": ("*", 1), "and": ("&", True), "or": ("|", False), "xor": ("!=", False)}
_RELATIONS = {"eq": "=", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_SAME = {"abs": "abs", "floor": "floor", "ceiling": "ceil", "not": "!", "divide": "/", "implies": "=>"}
_SAME |= {"min": "min", "max": "max"}
_REFUSED = {
    "delay": "delays are not supported.",
    "time": "a formula that depends on the time is not supported.",
    "rateOf": "rateOf is not supported.",
}


@cache
def _kinds() -> dict[int, str]:
    """The nodes that MathML's own name does not identify."""
    libsbml = library()
    names = {
        "PLUS": "plus", "MINUS": "minus", "TIMES": "times", "DIVIDE": "divide", "POWER": "power", "NAME": "name",
        "FUNCTION": "call", "NAME_TIME": "time", "NAME_AVOGADRO": "avogadro", "FUNCTION_DELAY": "delay",
        "FUNCTION_RATE_OF": "rateOf", "CSYMBOL_FUNCTION": "csymbol",
    }  # fmt: skip
    return {getattr(libsbml, f"AST_{name}"): kind for name, kind in names.items()}


def formula_of(tree: Any, where: str, symbol: Callable[[str], Node], at_start: bool = False) -> Node:
    """`symbol` gives the meaning of a name. Not recursive, since a long sum is a deep tree."""
    if tree is None:
        raise error_at(where, "its math is missing.")
    made, maker = list[Node](), _Maker(where)
    waiting: list[tuple[Any, bool]] = [(tree, False)]
    while waiting:
        node, has_operands = waiting.pop()
        count, kind = node.getNumChildren(), _kinds().get(node.getType()) or node.getName() or "?"
        if node.isNumber():
            made.append(maker.number(node.getValue()))
        elif kind == "time" and at_start:
            made.append(maker.number(0))
        elif kind == "name":
            made.append(symbol(node.getName()))
        elif not has_operands:
            waiting += [(node, True), *((node.getChild(place), False) for place in reversed(range(count)))]
        else:
            operands = [made.pop() for _ in range(count)][::-1]
            is_call = kind == "call"
            made.append(Node("call", tuple(operands), where, node.getName()) if is_call else maker(kind, operands))
    return made[0]


class _Maker:
    def __init__(self, where: str) -> None:
        self._where = where

    def number(self, value: float) -> Node:
        """A small whole one stays whole, so that X·(X − 1) and X² are exact and cheap."""
        is_whole = not isinstance(value, bool) and abs(value) < 2**30 and value % 1 == 0
        return Node("literal", (), self._where, int(value) if is_whole else value)

    def _node(self, op: str, *operands: Node | float) -> Node:
        return Node(op, tuple(x if isinstance(x, Node) else self.number(x) for x in operands), self._where)

    def __call__(self, kind: str, operands: list[Node]) -> Node:
        node = self._node
        if kind in _REFUSED:
            raise error_at(self._where, _REFUSED[kind])
        if kind in _CONSTANTS:
            return self.number(_CONSTANTS[kind])
        if kind in _CHAINS:
            op, empty = _CHAINS[kind]
            return reduce(lambda a, b: node(op, a, b), operands) if operands else self.number(empty)
        if kind in _RELATIONS and len(operands) > 1:
            return self("and", [node(_RELATIONS[kind], *pair) for pair in itertools.pairwise(operands)])
        if kind in _SAME:
            return node(_SAME[kind], *operands)
        if kind == "piecewise":
            value = operands[-1] if len(operands) % 2 else self.number(math.nan)
            for place in reversed(range(0, len(operands) - 1, 2)):
                value = node("?", operands[place + 1], operands[place], value)
            return value
        found = self._unary(kind, *operands) if len(operands) == 1 else None
        found = self._binary(kind, *operands) if len(operands) == 2 else found
        if found is None:
            raise error_at(self._where, f"the function {shown(kind)} of {len(operands)} values is not supported.")
        return found

    def _unary(self, kind: str, x: Node) -> Node | None:
        node = self._node
        up, down = node("pow", math.e, x), node("pow", math.e, node("negate", x))
        return {
            "minus": node("negate", x),
            "exp": up,
            "ln": node("log", x, math.e),
            "log": node("log", x, 10),
            "root": node("pow", x, 0.5),
            "sinh": node("/", node("-", up, down), 2),
            "cosh": node("/", node("+", up, down), 2),
            "tanh": node("-", 1, node("/", 2, node("+", node("*", up, up), 1))),
        }.get(kind)

    def _binary(self, kind: str, a: Node, b: Node) -> Node | None:
        node = self._node
        # A whole number to a whole power must be whole in the rules, which it need not be here.
        is_small_power = b.op == "literal" and b.value in (1, 2, 3)
        quotient = node("truncate", node("/", a, b))
        return {
            "minus": node("-", a, b),
            "power": node("pow", a if is_small_power else node("/", a, 1), b),
            "log": node("log", b, a),
            "root": node("pow", b, node("/", 1, a)),
            "quotient": quotient,
            "rem": node("-", a, node("*", b, quotient)),
        }.get(kind)


# How many molecules an SBML model's units of substance are, and how many firings a unit of a reaction's extent is.

# The constant with which a user overrules the file's units.
PER_UNIT = "molecules_per_unit"
HOW_TO_COUNT = f" Say how many molecules an amount of 1 is, as in --const {PER_UNIT}=1."
_KINDS = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": AVOGADRO}
# Some tools write an item as a mole over Avogadro's number, to four digits.
_NEARLY_ONE = 1e-3


class Units:
    """`of_species` has the molecules in a unit of each. Where the file names no unit, amounts count molecules."""

    def __init__(self, model: Any, reacting: Mapping[str, Any], scope: Scope, where: Callable[[Any], str]) -> None:
        self._model, self._reacting, self._where = model, reacting, where
        self._given: float | None = None
        if PER_UNIT in scope.given and model.getElementBySId(PER_UNIT) is None:
            self._given = number_between(PER_UNIT, scope.given[PER_UNIT])
            scope.define(PER_UNIT, Definition(None, where(model), REAL), where(model))
        substance, extent = model.getSubstanceUnits(), model.getExtentUnits()
        if model.getLevel() < 3 and model.getUnitDefinition("substance") is not None:
            substance = "substance"
        own = next((each.getSubstanceUnits() for each in reacting.values() if each.getSubstanceUnits()), "")
        self._extent = extent or substance or own
        self.of_species = dict[str, float]()
        for species in model.getListOfSpecies():
            self._check_size_unit(species)
            size = self._molecules(species.getSubstanceUnits() or substance or self._extent)
            if size is None and species.getId() in reacting:
                raise error_at(where(species), f"its unit is no number of molecules.{HOW_TO_COUNT}")
            self.of_species[species.getId()] = size or 1

    def _molecules(self, unit: str) -> float | None:
        """None for a unit of another kind, such as the gram."""
        if self._given is not None:
            return self._given
        definition = self._model.getUnitDefinition(unit)
        if definition is None:
            return 1 if unit in ("", "substance") else _KINDS.get(unit)
        size = 1.0
        for part in definition.getListOfUnits():
            kind = _KINDS.get(library().UnitKind_toString(part.getKind()))
            if kind is None or abs(part.getExponentAsDouble()) != 1 or abs(part.getScale()) > 100:
                return None
            if not 0 < part.getMultiplier() < math.inf:
                return None
            size *= (kind * part.getMultiplier() * 10.0 ** part.getScale()) ** part.getExponentAsDouble()
        return 1 if abs(size - 1) < _NEARLY_ONE else size if 0 < size < math.inf else None

    def _check_size_unit(self, species: Any) -> None:
        compartment = self._model.getCompartment(species.getCompartment())
        usual = "" if compartment is None else compartment.getUnits() or "volume"
        if species.getSpatialSizeUnits() not in ("", usual):
            raise error_at(self._where(species), "spatialSizeUnits other than its compartment's are not supported.")

    def of_extent(self, reaction: Any) -> float:
        """The firings in a unit of its kinetic law."""
        law = reaction.getKineticLaw()
        if law.getTimeUnits() not in ("", "time"):
            raise error_at(self._where(reaction), "a kinetic law's own timeUnits are not supported.")
        unit = law.getSubstanceUnits() or self._extent
        if (size := self._molecules(unit)) is None:
            raise error_at(self._where(reaction), f"its unit, {shown(unit)}, is no number of molecules.{HOW_TO_COUNT}")
        return size

    def factor(self, reaction: Any, species: str, stated: float | None) -> float:
        """The molecules by which a firing changes a species whose stoichiometry is 1, given its conversion factor."""
        ratio = self.of_species[species] / self.of_extent(reaction)
        if stated is None and not math.isclose(ratio, 1):
            problem = f"its unit is not that of {species}, and no conversion factor says how they go together."
            raise error_at(self._where(reaction), problem + HOW_TO_COUNT)
        return 1 if stated is None else stated * ratio

    def check_amounts(self, initial: Mapping[str, int]) -> None:
        """Many tools write the mole whatever is meant. Initial amounts that are not all 0 show whether it is."""
        for name, species in self._reacting.items():
            if self.of_species[name] > LARGEST_INT and self._given is None and not any(initial.values()):
                problem = f"its unit is {self.of_species[name]:.4g} molecules, which may be a tool's default."
                raise error_at(self._where(species), problem + HOW_TO_COUNT)

    def notes(self) -> tuple[str, ...]:
        for name in (name for name in self._reacting if self.of_species[name] != 1):
            return (
                f"Properties and answers count molecules. An amount of 1 of {name} is {self.of_species[name]:.6g}.",
            )
        return ()
