"""What the limiter asks of a fluid's states, for any closure."""

from collections.abc import Sequence
from dataclasses import dataclass

from femom.codegen.reconstruction import Neighbourhood, SlopeLimiter, StateRules
from femom.codegen.troubled import CEILING, PEAK, ROUGH, STEEP, STEP_SPEED, STIFF, STIFFNESS, Evidence
from femom.physics.hierarchy import Hierarchy
from femom.physics.law import Law, Vector
from femom.problem.limiter import LimiterSettings
from femom.symbolic.calculus import directional_derivative
from femom.symbolic.expression import Scalar, evaluate, free_symbols, is_zero
from femom.symbolic.functions import apply, dot, maximum, sqrt, where
from femom.symbolic.variables import bind

VACUUM = 1e-8  # of the peak density: matter below it carries no flow
TENUOUS = 1e-2  # of the peak density: matter below it may be slowed to what the step can bear
NEAR_CEILING = 0.9  # the automatic step keeps all other speeds at 0.8 of it
CONTACT = 0.1  # the relative jump in pressure over that in density, below which a jump is a contact
ROUND_OFF = 1e-9
TINY = 1e-100


@dataclass(frozen=True)
class LimiterRules:
    """`shielding` is ω_p²/n, and `mirrors` are the markers of the walls that reflect the fluid.

    A fluid is `neutralised` if there is a limited one of the opposite charge.
    """

    hierarchy: Hierarchy
    settings: LimiterSettings
    order: int
    inertia: float
    shielding: float
    neutralised: bool
    has_implicit_current: bool
    hands_over: bool
    mirrors: Sequence[int]

    @property
    def _moments(self) -> list[tuple[Scalar, int]]:
        return self.hierarchy.closure.watched(self.hierarchy.state)

    @property
    def watched(self) -> list[Scalar]:
        """The lowest moments, and then for a neutralised fluid its velocity along the mesh."""
        velocity = self.hierarchy.closure.centre(self.hierarchy.state)[: self.hierarchy.dimension * self.neutralised]
        return [*(moment for moment, _ in self._moments), *velocity]

    def judged(self, cell: Evidence) -> list[Scalar]:
        """Return a cell's flag. For a neutralised fluid, add what `NeutralDamping` needs.

        The jumps across facets are of the order of the error, and so show a shock (Krivodonova and others 2004). A
        cold fluid carries jumps in density without harm, so there only a density near zero counts. A plasma is nearly
        such a fluid where its field, and not its pressure, restores the finest ripples. Its jumps may then be as large
        as 1/p², which is Persson and Peraire's (2006) threshold.
        """
        closure, settings, order = self.hierarchy.closure, self.settings, self.order
        slips, density = cell.jumps[len(self._moments) :], cell.mean[closure.density_slot]
        if closure.differentiated:
            flag = self._flag(cell, 0, 1, VACUUM * PEAK)
            if self.hands_over:  # finite volumes would dissipate a fold before particles could take it
                flag = where((density < TENUOUS * PEAK) + (cell.least < -density), flag, 0)
            return [flag, *[sqrt(dot(slips, slips)), 0] * self.neutralised]

        centre, stress = closure.centre(cell.mean), closure.stress(cell.mean)
        variance = abs(sum(row[j] for j, row in enumerate(stress))) / (len(stress) * maximum(density, TINY))
        by_field = self.shielding * maximum(density, 0) * ((order + 2) / STIFFNESS) ** 2  # (ω_p × a sub-cell's width)²
        harmless = settings.noise + by_field / (by_field + variance + TINY) / max(order, 2) ** 2
        speed, is_bound = sqrt(dot(centre, centre) + variance + by_field * (order + 1) ** 2), by_field > variance
        is_rough: Scalar = 0
        for (_, degree), jump, span in zip(self._moments, cell.jumps, cell.ranges):
            size = cell.most * speed**degree
            scale = span + size if degree else apply("minimum", span, size)
            is_rough = is_rough + (jump > settings.tolerance * scale + harmless * size)
        if self.neutralised or self.has_implicit_current:
            is_rough = is_rough * (1 - is_bound)
        flag = where(density < maximum(VACUUM * PEAK, closure.vacuum), STEEP, self._flag(cell, is_rough, is_bound, 0))
        if not self.neutralised:
            return [flag]
        slip = maximum(sqrt(dot(slips, slips)) - settings.tolerance * sqrt(variance), 0)
        return [flag, slip, where(flag, 0, is_bound * sqrt(dot(centre, centre) + 3 * variance))]

    def _flag(self, cell: Evidence, is_rough: Scalar, is_bound: Scalar, slack: Scalar) -> Scalar:
        """A cell `is_bound` if the field restores its ripples. If it does so implicitly, it is flagged last."""
        density = cell.mean[self.hierarchy.closure.density_slot]
        is_steep = cell.least + slack < self.settings.steepness * density
        # Only finite volumes can slow a thin tail that the step does not allow for.
        is_rough = is_rough + (density < TENUOUS * PEAK) * (self._top_momentum(cell.mean) > NEAR_CEILING * CEILING)
        flag = where(is_steep, STEEP, where(is_rough, ROUGH, 0))
        if not self.has_implicit_current:
            return flag
        return where(is_bound, STIFF * ((cell.least + slack < 0) + is_rough > 0), flag)

    def _in(self, state: Vector, expressions: Sequence[Scalar]) -> list[Scalar]:
        return evaluate(expressions, bind(self.hierarchy.state, state))

    def _needs_only_state(self, expression: Scalar) -> bool:
        """A user's law may depend on position and time, too."""
        return free_symbols([expression]) <= free_symbols(self.hierarchy.state)

    def _top_momentum(self, state: Vector) -> Scalar:
        """Return that of signals along the mesh, over the mass."""
        return Hierarchy(self.hierarchy.closure, Law(lambda u, x, t: u), self.hierarchy.dimension).top_speed(state)

    def _admissible(self, primitive: Vector) -> list[Scalar]:
        closure, dimension = self.hierarchy.closure, self.hierarchy.dimension
        positive = closure.admissible(primitive)
        # The density does not bound the higher moments, so their heat flux could heat a trace of matter without end.
        tenuity = maximum(1 - positive[closure.density_slot] / (TENUOUS * PEAK + TINY), 0)  # the peak may be 0
        positive = closure.nearer_gaussian(positive, tenuity)
        speed = self._top_momentum(closure.conserved(positive))
        factor = where((positive[closure.density_slot] < TENUOUS * PEAK) * (speed > CEILING), CEILING / speed, 1)
        return closure.slowed(positive, [factor if j < dimension else 1 for j in range(closure.dimensions)])

    def _crossing(self, state: Vector) -> Scalar:
        speed = self.hierarchy.top_speed(self.hierarchy.state)
        speed = self._in(state, [speed])[0] if self._needs_only_state(speed) else 1 / TINY
        return where(state[self.hierarchy.closure.density_slot] < TENUOUS * PEAK, 0, speed * STIFFNESS)

    def heating(self, state: Vector) -> list[Scalar]:
        """Return a change of a state that adds heat, and then the energy that it adds."""
        hierarchy, closure = self.hierarchy, self.hierarchy.closure
        if closure.differentiated or is_zero(hierarchy.energy) or not self._needs_only_state(hierarchy.energy):
            return [0] * (closure.size + 1)
        change = closure.scattered(hierarchy.state, 0, [0] * closure.dimensions, 1)
        (power,) = directional_derivative([hierarchy.energy], dict(zip(hierarchy.state, change)))
        return self._in(state, [*change, power * self.inertia])

    def _slope_limiter(self, around: Neighbourhood) -> SlopeLimiter:
        """Slopes are flattened in a strong shock, and steepened in a contact (Colella and Woodward 1984)."""
        pressures = (around.least_pressure + TINY) / (around.most_pressure + TINY)
        densities = (around.least_density + TINY) / (around.most_density + TINY)
        smoothness = where(around.divergence < -ROUND_OFF * STEP_SPEED * STIFFNESS, pressures**2, 1)
        is_contact = (1 - pressures < CONTACT * (1 - densities) - ROUND_OFF) * (around.least_pressure > 0)
        steepness = self.settings.slope * (1 + 2 * smoothness) / 3
        return SlopeLimiter(smoothness, steepness, is_contact * (self.settings.flux == "hllc"))

    def for_states(self) -> StateRules:
        closure = self.hierarchy.closure
        return StateRules(
            size=closure.size,
            density_slot=closure.density_slot,
            primitive=closure.primitive,
            conserved=closure.conserved,
            admissible=self._admissible,
            crossing=self._crossing,
            pressure=closure.pressure_in,
            heating=self.heating,
            mirrors=self.mirrors,
            limiter=self._slope_limiter,
        )
