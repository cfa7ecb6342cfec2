"""Start-up of a heated tank reactor that saponifies ethyl acetate, from IDAES's own models."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR
from pyomo.dae import Integral

FEED = {"H2O": 55388.0, "NaOH": 100.0, "EthylAcetate": 100.0, "SodiumAcetate": 0.0, "Ethanol": 0.0}
START = {**FEED, "NaOH": 40.0, "EthylAcetate": 20.0, "SodiumAcetate": 5.0, "Ethanol": 5.0}


def reactor():
    """A litre of cold, weak solution, fed at 0.05 litres a second. The heat duty is fixed at 0."""
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, 30], time_units=pyo.units.s)
    fs.thermo = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.thermo)
    fs.cstr = CSTR(
        property_package=fs.thermo,
        reaction_package=fs.reactions,
        has_holdup=True,
        has_heat_transfer=True,
        has_heat_of_reaction=True,
    )
    cstr, tank = fs.cstr, fs.cstr.control_volume
    cstr.overflow = pyo.Constraint(
        fs.time, rule=lambda cstr, t: cstr.outlet.flow_vol[t] == cstr.inlet.flow_vol[t]
    )
    cstr.volume[:].set_value(1e-3)  # a guess; IDAES's is 1 m^3
    cstr.inlet.flow_vol.fix(5e-5)
    cstr.inlet.temperature.fix(300)
    cstr.inlet.pressure.fix(101325)
    cstr.heat_duty.fix(0)
    for name in FEED:
        cstr.inlet.conc_mol_comp[:, name].fix(FEED[name])
        tank.material_holdup[0, "Liq", name].fix(1e-3 * START[name])
    tank.energy_holdup[0, "Liq"].fix(8000)
    return m


def add_objective(m):
    """Reach 60 mol/m^3 of ethanol quickly with little heat."""
    fs = m.fs
    fs.cstr.heat_duty.unfix()
    fs.cost = Integral(
        fs.time,
        wrt=fs.time,
        rule=lambda fs, t: (
            (fs.cstr.outlet.conc_mol_comp[t, "Ethanol"] / 60 - 1) ** 2
            + 0.1 * (fs.cstr.heat_duty[t] / 5000) ** 2
        ),
    )
    m.objective = pyo.Objective(expr=fs.cost)
    return m
