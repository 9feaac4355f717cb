"""Substance units to molecule counts."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from pyro_cle.formats.sbml.notes import Notes
from pyro_cle.formats.sbml.unsupported import unsupported

#: The value that SBML level 3 fixes.
AVOGADRO = 6.02214179e23


class _Unit(NamedTuple):
    name: str
    #: In molecules, or in grams for a mass.
    size: float
    kind: str


_AMOUNTS = {"count", "moles"}
_BASE_UNITS = {
    "item": (1.0, "count"),
    "dimensionless": (1.0, "count"),
    "mole": (AVOGADRO, "moles"),
    "avogadro": (AVOGADRO, "moles"),
    "gram": (1.0, "mass"),
    "kilogram": (1000.0, "mass"),
}


@dataclass(frozen=True)
class Scales:
    """Molecules in one unit of each species, and reaction events in one unit of extent."""

    species: dict[str, float]
    extent: float


def molecules_per_unit(model: Any, system_size: float | None, notes: Notes) -> Scales:
    """`system_size` belongs to the species' unit or, where they differ, to the model's."""
    level_2 = model.getLevel() == 2
    default = "substance" if level_2 else model.getSubstanceUnits()
    extent = "substance" if level_2 else model.getExtentUnits()
    own = {s.getId(): s.getSubstanceUnits() or default for s in model.getListOfSpecies()}
    declared = list(dict.fromkeys(name for name in own.values() if name))
    main = declared[0] if len(declared) == 1 else default or extent or next(iter(declared), "")
    if level_2 and len(declared) == 1:
        extent = main
    reference = _unit(model, main) if main else None
    size = _system_size(reference, system_size, notes)

    def scale(name: str) -> float:
        if not name or name == main or reference is None:
            return size
        unit = _unit(model, name)
        comparable = {unit.kind, reference.kind} in ({"mass"}, {"moles"}, {"count"}, _AMOUNTS)
        return size * (unit.size / reference.size) if comparable else math.nan

    scales = Scales({species: scale(name) for species, name in own.items()}, scale(extent))
    if odd := _out_of_line(model, scales):
        notes.add(
            "The substance unit of {} does not convert to the unit of the reactions' extent. All "
            "amounts are taken as written, with system_size molecules in one unit of any species.",
            odd,
        )
        return Scales(dict.fromkeys(own, size), size)
    return scales


def _out_of_line(model: Any, scales: Scales) -> str | None:
    """A species that the file's numbers move by one unit of its own for one unit of extent."""
    for name, scale in scales.species.items():
        if math.isnan(scale * scales.extent):
            return name
    for reaction in model.getListOfReactions():
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            species = model.getSpecies(reference.getSpecies())
            if species.getBoundaryCondition() or species.getConstant():
                continue
            is_converted = species.getConversionFactor() or model.getConversionFactor()
            if not (is_converted or math.isclose(scales.species[species.getId()], scales.extent)):
                return str(species.getId())
    return None


def _unit(model: Any, name: str) -> _Unit:
    import libsbml

    definition = model.getUnitDefinition(name)
    if definition is None:
        if name == "substance" and model.getLevel() == 2:
            return _Unit("mole, the default of level 2", *_BASE_UNITS["mole"])
        if name in _BASE_UNITS:
            return _Unit(name, *_BASE_UNITS[name])
    size, kinds, words = 1.0, [], []
    for part in definition.getListOfUnits() if definition else ():
        base = libsbml.UnitKind_toString(part.getKind())
        factor = part.getMultiplier() * float(f"1e{part.getScale()}")
        linear = part.getExponentAsDouble() == 1
        base_size, kind = _BASE_UNITS[base] if linear and base in _BASE_UNITS else (1.0, "other")
        size *= factor * base_size
        kinds.append(kind)
        words.append(base if factor == 1 else f"{factor:g} {base}")
    physical = [kind for kind in kinds if kind != "count"] or kinds[:1]
    if len(physical) != 1 or physical == ["other"] or not 0 < size < math.inf:
        return _Unit(name, 1.0, "other")
    return _Unit(" * ".join(words), size, physical[0])


def _system_size(unit: _Unit | None, given: float | None, notes: Notes) -> float:
    if given is not None:
        if isinstance(given, bool) or not isinstance(given, Real) or not 0 < given < math.inf:
            raise ValueError(f"system_size is {given!r}. Give a positive, finite number.")
        return float(given)
    if unit is None:
        notes.add(
            "The model declares no substance unit, so its amounts are read as molecule counts. "
            "Confirm that with system_size=1, or set system_size to the molecules in one unit."
        )
        return 1.0
    if unit.kind == "other":
        raise unsupported(
            f"the substance unit {unit.name!r} without a system size",
            "Set system_size to the molecules in one such unit.",
        )
    if unit.kind == "count":
        return unit.size
    physical = f"{unit.size:.9g} if the unit is meant literally, " if unit.kind == "moles" else ""
    raise ValueError(
        f"Amounts are in {unit.name}, but noise depends on molecule counts. Set system_size to "
        f"the molecules in one such unit: {physical}1 if the numbers are counts already."
    )
