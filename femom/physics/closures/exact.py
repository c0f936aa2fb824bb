"""The exact closures of Mukhamet and Kormann, for fluids and for particles, at any degree."""

from collections.abc import Callable, Sequence

from femom.physics.closures.base import Balance, Closure
from femom.physics.functional import Functional, Moments, at_centre, deviation, mapped, mirror
from femom.physics.indices import Index, stepped
from femom.physics.jets import variables
from femom.physics.law import Law, Vector
from femom.symbolic.expression import Scalar
from femom.symbolic.functions import dot


class ExactClosure(Closure):
    """The state is the centre v and the centred moments C_κ:

        ∂t v_j + G_i(v) ∂_i v_j = F_j(v)
        ∂t C_κ + ∂_i <G_i>_κ + κ_j <G_i − G_i(v)>_(κ−e_j) ∂_i v_j = κ_j <F_j − F_j(v)>_(κ−e_j) − <R>_κ

    `thermal_speed` is added to the signal speed, which would otherwise vanish with G(v).
    """

    def __init__(self, degree: int, dimensions: int, thermal_speed: float = 0.0) -> None:
        self.differentiated = dimensions
        self.thermal_speed = thermal_speed
        super().__init__(degree, dimensions)

    def state(self, centre: Vector, moments: Moments) -> list[Scalar]:
        return [*centre, *(moments[index] for index in self.indices)]

    def centred(self, state: Vector) -> tuple[list[Scalar], Moments]:
        return self.centre(state), self.moments(state)

    def centre(self, state: Vector) -> list[Scalar]:
        return list(state[: self.dimensions])

    def balance(self, state: Vector, law: Law, x: Vector, t: Scalar) -> Balance:
        u = variables(self.centre(state), self.degree)
        average = Functional(self.moments(state))
        velocity, force, loss = law.G(u, x, t), law.F(u, x, t), law.R(u, x, t)
        relative_velocity = [deviation(component) for component in velocity]
        relative_force = [deviation(component) for component in force]

        def shear(index: Index, gradient: Sequence[Vector]) -> Scalar:
            return sum(
                count * dot([average(g, stepped(index, j, -1)) for g in relative_velocity], gradient[j])
                for j, count in enumerate(index)
                if count
            )

        return Balance(
            flux=[[0] * len(velocity) for _ in u] + [[average(g, index) for g in velocity] for index in self.indices],
            source=[at_centre(component) for component in force]
            + [average.forcing(relative_force, index) - average(loss, index) for index in self.indices],
            transport=lambda gradient: (
                [dot(map(at_centre, velocity), row) for row in gradient]
                + [shear(index, gradient) for index in self.indices]
            ),
        )

    def averages(self, state: Vector, functions: Callable[[Vector], Vector]) -> list[Scalar]:
        average = Functional(self.moments(state))
        return [average(function) for function in functions(variables(self.centre(state), self.degree))]

    def signal_speed(self, state: Vector, law: Law, x: Vector, t: Scalar, normal: Vector) -> Scalar:
        velocity = law.G(variables(self.centre(state), 0), x, t)
        return abs(dot(map(at_centre, velocity), normal)) + self.thermal_speed

    def reflected(self, state: Vector, normal: Vector) -> list[Scalar]:
        matrix = mirror(normal, self.dimensions)
        return self.state([dot(row, self.centre(state)) for row in matrix], mapped(self.moments(state), matrix))


def particle_rates(centre: Vector, moments: Moments, flow: Callable[[Vector], Vector]) -> tuple[list[Scalar], Moments]:
    """dZ/dt = A(Z) and dW_κ/dt = κ_j <A_j − A_j(Z)>_(κ−e_j), for the phase-space flow A."""
    components = flow(variables(centre, max(map(sum, moments))))
    average = Functional(moments)
    relative = [deviation(component) for component in components]
    return [at_centre(each) for each in components], {index: average.forcing(relative, index) for index in moments}


def deposited(moments: Moments, function: Scalar, powers: Sequence[Index]) -> list[Scalar]:
    """The coefficients of ∂^β K/β! in <function K(x − x′)>_0, for each power β of the position.

    The derivatives are by the particle's position, so those of odd order are minus those by x.
    """
    average, size = Functional(moments), len(next(iter(moments)))
    return [average(function, (*[0] * (size - len(power)), *power)) for power in powers]
