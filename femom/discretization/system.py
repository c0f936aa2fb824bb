"""The fields and the species, coupled into one system of ordinary differential equations."""

from functools import partial
from itertools import pairwise

import numpy as np

from femom.context import Context, Flow, Rates
from femom.fem.reference import Array
from femom.discretization.fields.base import FieldSolver
from femom.discretization.fields.electrostatic import ElectrostaticSolver
from femom.discretization.fields.implicit import ImplicitWaves
from femom.discretization.fields.maxwell import MaxwellSolver
from femom.discretization.fluid.solver import FluidSolver
from femom.problem.fields import Electrostatic, Maxwell
from femom.problem.species import Fluid, Particles, Species
from femom.discretization.particles.solver import ParticleSolver
from femom.discretization.species import SpeciesSolver
from femom.timestepping.stepper import StiffPart
from femom.symbolic.expression import Scalar, free_symbols
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME, at


def _field_solver(context: Context) -> FieldSolver:
    model = context.problem.fields
    if isinstance(model, Maxwell):
        return MaxwellSolver(context, model)
    return ElectrostaticSolver(context, model) if isinstance(model, Electrostatic) else FieldSolver(context)


def _species_solver(context: Context, model: Species) -> SpeciesSolver:
    if isinstance(model, Particles):
        return ParticleSolver(context, model)
    assert isinstance(model, Fluid)
    return FluidSolver(context, model)


class System:
    """One rank's state is the fields' block, each species' block, and then its share of each flow's running total."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.fields = _field_solver(context)
        self.species = [_species_solver(context, model) for model in context.problem.species]
        self._parts: list[FieldSolver | SpeciesSolver] = [self.fields, *self.species]
        self.flows: list[Flow] = [flow for part in self._parts for flow in part.flows]
        self._split_waves = context.settings.scheme == "imex"
        self.charge_is_linear = all(isinstance(each, FluidSolver) for each in self.species)  # in the state
        self.lay_out()

    def lay_out(self) -> None:
        """Place the blocks. Their sizes change only when particles need more room."""
        parts = self._parts
        ends = np.cumsum([0, *(part.size for part in parts), *(len(part.flows) for part in parts)]).tolist()
        slices = [slice(*pair) for pair in pairwise(ends)]
        self.field_block, *self.blocks = slices[: len(parts)]
        self.field_flows, *self.flow_blocks = slices[len(parts) :]
        self.size = ends[-1]
        self.totals_block = slice(ends[len(parts)], self.size)

    @property
    def unknowns(self) -> int:
        """This rank's, without spare room and the flows."""
        return self.fields.size + sum(each.unknowns for each in self.species)

    def initial_state(self) -> Array:
        blocks = [species.initial_state() for species in self.species]
        self.lay_out()
        state = np.concatenate([np.zeros(self.fields.size), *blocks, np.zeros(len(self.flows))])
        state[self.field_block] = self.fields.initial_state(self.charges(state))
        return state

    def charges(self, state: Array) -> list[Array]:
        if self.context.potential_space is None:
            return []
        return [
            each.charge_load(state[block]) for each, block in zip(self.species, self.blocks, strict=True) if each.charge
        ]

    def charge(self, state: Array) -> Array:
        assert self.context.potential_space is not None
        return sum(self.charges(state), np.zeros(self.context.potential_space.size))

    def load(self, time: float, state: Array) -> None:
        """Make the fields of this state the current ones."""
        self.fields.load(time, state[self.field_block], partial(self.charge, state))
        self.context.fields.wait()

    def rate(self, time: float, state: Array, rate: Array) -> None:
        local = self.context.fields
        self.fields.load(time, state[self.field_block], partial(self.charge, state))
        local.current.fill(0)
        rate[self.totals_block] = 0
        for species, block, flows in zip(self.species, self.blocks, self.flow_blocks, strict=True):
            species.rate(time, state[block], rate[block], rate[flows])
        local.wait()
        self.fields.rate(time, rate[self.field_block], rate[self.field_flows], with_waves=not self._split_waves)

    def stiff_part(self) -> StiffPart | None:
        maxwell = self.fields
        if not (self._split_waves and isinstance(maxwell, MaxwellSolver)):
            return None

        def wave_rate(state: Array, rate: Array) -> None:
            rate.fill(0)
            maxwell.wave_rate(state, rate)

        self.implicit_waves = ImplicitWaves(maxwell)
        return StiffPart(wave_rate, self.implicit_waves.solve)

    def species_totals(self, time: float, state: Array) -> Array:
        """[species, TOTALS], over all ranks."""
        shares = [each.totals(time, state[block]) for each, block in zip(self.species, self.blocks, strict=True)]
        return self.context.domain.total(np.reshape(shares, (-1, 5)))

    def energy(self, time: float, state: Array) -> float:
        self.load(time, state)
        return float(sum(self.fields.energies()) + self.species_totals(time, state)[:, 0].sum())

    def flow_totals(self, state: Array) -> dict[Flow, float]:
        return dict(zip(self.flows, self.context.domain.total(state[self.totals_block]).tolist(), strict=True))

    def energy_gained(self, state: Array) -> float:
        return sum(total for flow, total in self.flow_totals(state).items() if flow.quantity == "energy")

    @property
    def is_driven(self) -> bool:
        """Whether a source in the field equations may start waves later on."""
        fields = self.fields
        return isinstance(fields, MaxwellSolver) and bool(fields.antennas or any(wall.driven for wall in fields.walls))

    def drivers(self) -> list[Scalar]:
        """The given functions that drive the system. Those of time limit the step."""
        context = self.context
        result = [*context.applied_electric, *context.applied_magnetic]
        if isinstance(self.fields, MaxwellSolver) and self._split_waves:  # an explicit step resolves any wave
            result += [each for current in self.fields.antennas for each in current]
            result += [
                each for wall in self.fields.walls for each in wall.incoming if free_symbols([each]) <= set("xyzt")
            ]
        for species in self.species:
            if species.model.law is not None:
                u, x, law = MOMENTUM[: species.dimensions], POSITION[: context.domain.dimension], species.law
                result += at([*law.G(u, x, TIME), *law.F(u, x, TIME), law.R(u, x, TIME)], species.profile.centre)
        return result

    def rates(self, time: float, state: Array) -> Rates:
        self.load(time, state)
        each = [species.rates(time, state[block]) for species, block in zip(self.species, self.blocks, strict=True)]
        return Rates(
            transport=max([rates.transport for rates in each], default=0.0),
            light=0.0 if self._split_waves else self.fields.rates().light,
            plasma=float(np.linalg.norm([rates.plasma for rates in each])),
            other=max([rates.other for rates in each], default=0.0),
        )
