"""Keep a model's compiled form for as long as its expressions stay the same."""

from __future__ import annotations

from typing import Any

from pyomo.common.gc_manager import PauseGC

from ....discretizations.dae.relinking import relink_integrals
from ....discretizations.errors import listing, warn
from .compiled import CompiledModel
from .compiler import compile_program
from .loose_ends import loose_rates
from .structure import structure_of


class _Holder:
    """Holds a model's Program. A clone or a pickle of the model gets an empty one."""

    program: CompiledModel | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Holder, ()


def _warn_of_loose_ends(program: CompiledModel) -> None:
    if names := [rate.name for rate in loose_rates(program)]:
        warn(
            f"{listing(names)}: the scheme uses this derivative, but no equation of the model "
            "gives it, although one gives its neighbours. The solver is free to choose it. "
            "Write the equation at that end too."
        )


def program_of(model: Any) -> CompiledModel:
    """The model's compiled form, compiled again if its structure has changed."""
    structure = structure_of(model)
    program = vars(model).get("_lobatto_compiled", _Holder()).program
    if program is None or not program.is_current(structure):
        with PauseGC():
            if list(relink_integrals(model)):
                structure = structure_of(model)
            program = compile_program(structure)
            _warn_of_loose_ends(program)
            kept = vars(model)["_lobatto_compiled"] = _Holder()
            kept.program = program
    program.structure.suffixes = structure.suffixes
    return program
