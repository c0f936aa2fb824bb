"""Descriptions of species."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from femom.problem import checks
from femom.errors import InputError
from femom.problem.profiles import read_profile
from femom.physics.indices import letters
from femom.physics.law import Law

MAX_DEGREE = {"exact": 10, "warm": 64, "particles": 4}


@dataclass
class Species:
    """What fluids and particles have in common.

    A species has either a `charge` and a `mass`, and obeys the Vlasov equation, or a `law` of its own. `density`,
    `velocity` (or `proper_velocity`, momentum over mass), `thermal_speed` and `moments` give its initial state.
    """

    name: str
    _: KW_ONLY
    degree: int = 0
    charge: Any = None
    mass: Any = None
    relativistic: bool = False
    law: Law | None = None
    density: Any = 1
    velocity: Any = None
    proper_velocity: Any = None
    thermal_speed: Any = 0
    moments: Any = None

    def __post_init__(self) -> None:
        self.name = checks.name(self.name, "species")
        self.label = label = f"species.{self.name}"
        self.relativistic = checks.flag(self.relativistic, f"{label}.relativistic")
        if self.law is None:
            for key in ("charge", "mass"):
                if getattr(self, key) is None:
                    raise InputError(f"{label} needs a {key}. Give a charge and a mass, or a law of its own.")
        elif not isinstance(self.law, Law):
            raise InputError(f"{label}.law must be a femom.Law, not {self.law!r}.")
        elif self.charge or self.relativistic:
            raise InputError(
                f"{label} has a law of its own, which does not see the fields. "
                "Remove charge and relativistic, and put their effects in G and F."
            )
        self.charge = checks.number(self.charge or 0, f"{label}.charge")
        self.mass = checks.positive(1 if self.mass is None else self.mass, f"{label}.mass")
        self.profile = read_profile(vars(self), label)


@dataclass(kw_only=True)
class Fluid(Species):
    """A species described by its moments in momentum, up to `degree`.

    `closure` is "exact" or "warm". `damping` is the warm closure's rate for its highest moments. `limiter` turns
    positivity and shock capturing on or off; by default they act on warm fluids, and on cold ones near vacuum.
    """

    closure: str = "exact"
    damping: Any = None
    limiter: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        label = self.label
        self.closure = checks.choice(self.closure, f"{label}.closure", ("exact", "warm"))
        least = 2 if self.closure == "warm" else 0
        self.degree = checks.whole_number(
            self.degree, f"{label}.degree, for the {self.closure} closure,", least, MAX_DEGREE[self.closure]
        )
        for index in self.profile.moments:
            if sum(index) > self.degree:
                raise InputError(
                    f"{label}.moments.{letters(index)} lies above the degree, {self.degree}. "
                    "Raise the degree or remove the moment."
                )
        if self.damping is not None:
            self.damping = checks.positive(self.damping, f"{label}.damping", or_zero=True)
            if self.closure != "warm":
                raise InputError(
                    f'{label}.damping would make the exact closure inexact. Remove it, or set closure = "warm".'
                )
        if self.limiter is not None:
            self.limiter = checks.flag(self.limiter, f"{label}.limiter")
            if self.limiter and self.closure == "exact" and self.degree > 0:
                raise InputError(
                    f"{label}.limiter would hide how the exact closure behaves above degree 0. "
                    'Remove it, or set closure = "warm".'
                )


ARRAY_KEYS = ("position", "momentum", "weight", "moments")


@dataclass(kw_only=True)
class Particles(Species):
    """A species of particles that each carry phase-space moments up to `degree`. Degree 0 is particle-in-cell.

    About `count` particles are loaded from the profile, by a "quiet" start or at "random" with a `seed`. Or they come
    from `arrays` (position, momentum, weight and, if wanted, moments), or from an openPMD `file`. `kernel` is
    "compact" or "gaussian", and `kernel_width` is its standard deviation along each axis.
    """

    count: int | None = None
    loading: str = "quiet"
    seed: int = 0
    arrays: Any = None
    file: Any = None
    file_species: str | None = None
    kernel: str = "compact"
    kernel_width: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        label = self.label
        self.degree = checks.whole_number(self.degree, f"{label}.degree, for particles,", 0, MAX_DEGREE["particles"])
        self.loading = checks.choice(self.loading, f"{label}.loading", ("quiet", "random"))
        self.seed = checks.whole_number(self.seed, f"{label}.seed", 0, 2**53)
        self.kernel = checks.choice(self.kernel, f"{label}.kernel", ("compact", "gaussian"))
        self.kernel_width = checks.optional_positive(self.kernel_width, f"{label}.kernel_width")
        if sum(each is not None for each in (self.count, self.arrays, self.file)) != 1:
            raise InputError(f"{label} needs exactly one source of particles: a count, arrays or a file.")
        if self.count is not None:
            self.count = checks.whole_number(self.count, f"{label}.count", 1, 10**12)
        if self.arrays is not None:
            self.arrays = checks.known_keys(self.arrays, f"{label}.arrays", ARRAY_KEYS)
        if self.profile.moments:
            raise InputError(
                f"{label}.moments are for fluids: particles sample a Maxwellian. Remove them, or give arrays."
            )
