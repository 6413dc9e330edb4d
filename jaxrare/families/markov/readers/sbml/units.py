"""How many molecules an SBML model's units of substance are, and how many firings a unit of a reaction's extent is."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from jaxrare.families.markov.expressions.expression import LARGEST_INT, REAL
from jaxrare.families.markov.expressions.scope import Definition, Scope, error_at
from jaxrare.families.markov.readers.sbml.document import library
from jaxrare.families.markov.readers.sbml.formulas import AVOGADRO
from jaxrare.runtime.errors import number_between, shown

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
