"""The units of a result's columns and fields, written as Pint and UDUNITS read them."""

import re
from collections.abc import Mapping
from typing import Any

# A kind's unit in SI and in Gaussian units, and the power of a length that multiplies it.
KINDS = {
    "number": ("", "", 0),
    "time": ("s", "s", 0),
    "rate": ("s^-1", "s^-1", 0),
    "frequency": ("Hz", "Hz", 0),
    "length": ("", "", 1),
    "speed": ("s^-1", "s^-1", 1),
    "density": ("", "", -3),
    "mass": ("kg", "g", 0),
    "momentum": ("kg s^-1", "g s^-1", 1),
    "energy": ("J", "erg", 0),
    "power": ("W", "erg s^-1", 0),
    "power density": ("W", "erg s^-1", -3),
    "charge": ("C", "statC", 0),
    "current": ("A", "statA", 0),
    "potential": ("V", "statV", 0),
    "electric field": ("V", "statV", -1),
    "magnetic field": ("T", "G", 0),
    "impedance": ("ohm", "statV statA^-1", 0),
    "gravitational potential": ("s^-2", "s^-2", 2),
}
# Totals over the mesh, which are per unit of length along each axis that it lacks. The first pattern that fits counts.
TOTALS = {
    r"energy(_[^.]+)?|energy_in\..+|[^.]+\.energy": "energy",
    r"momentum_[xyz]": "momentum",
    r"mass_in\..+|[^.]+\.(mass|mass_residual|particle_mass|limited_mass)": "mass",
    r"charge(_residual)?|charge_(in|on)\..+|circuit\..+\.charge": "charge",
    r"circuit\..+\.current": "current",
    r"(absorbed|supplied|reactive|outflow)\..+": "power",
    r"collisions\..+\.(elastic|backward|excitation|ionization|attachment)": "number",
}
# Values that need no volume. Each may follow the name of a probe or a species.
VALUES = {
    "time": "time",
    "omega|growth_rate": "rate",
    "frequency": "frequency",
    "window": "length",
    "E[xyz]?|E_rms": "electric field",
    "B[xyz]?": "magnetic field",
    "potential": "potential",
    "(particle_)?density": "density",
    "v_[xyz]": "speed",
    "temperature": "energy",
    "heating": "power density",
    r"Z\..+": "impedance",
    r"S\..+|Q|spurious|local|error_estimate|(gauss_|power_)?residual|gauss_correction|div_b": "number",
    "envelope(_re|_im)?|count|spread|splits|merges|repairs|limited_cells|beyond_table": "number",
}


class UnitNames:
    """Those of the `case` in a record. Normalised units are all "1"."""

    def __init__(self, case: Mapping[str, Any]) -> None:
        self._case, mesh = case, case["mesh"]
        self._missing_axes = 3 - mesh["dimension"] - bool(mesh.get("axisymmetric"))

    def _written(self, si: str, gaussian: str, lengths: int) -> str:
        system = self._case["units"]
        base, length = (si, "m") if system == "si" else (gaussian, "cm")
        power = "" if not lengths else length if lengths == 1 else f"{length}^{lengths}"
        return "1" if system == "normalized" else f"{base} {power}".strip() or "1"

    def of_kind(self, kind: str, per_lengths: int = 0) -> str:
        si, gaussian, lengths = KINDS[kind]
        return self._written(si, gaussian, lengths - per_lengths)

    def of_field(self, name: str) -> str | None:
        """Return the unit of a quantity in a snapshot."""
        return self.of_kind("power density") if name.partition(".")[0] == "absorbed" else self._of_value(name)

    def of_column(self, name: str) -> str | None:
        """Return None if femom cannot know it, as for a user's own diagnostic or a derivative by a constant."""
        if name.startswith("d("):
            return None
        name = re.sub(r"\.(re|im)$", "", name)
        for pattern, kind in TOTALS.items():
            if re.fullmatch(pattern, name):
                return self.of_kind(kind, self._missing_axes)
        return self._of_value(name)

    def _of_value(self, name: str) -> str | None:
        owner, _, last = name.rpartition(".")
        if moment := re.fullmatch("[PSC]_([xyz]+)", last):  # a density times a power of the momentum
            k = len(moment[1])
            return self._written(f"kg^{k} s^-{k}", f"g^{k} s^-{k}", k - 3)
        if last in ("incident", "outgoing"):
            is_lumped = self._case["boundaries"].get(owner, {}).get("port") == "lumped"
            return self.of_kind("potential" if is_lumped else "electric field")
        if last == "potential" and self._case["fields"]["model"] == "gravitational":
            return self.of_kind("gravitational potential")
        kinds = (kind for pattern, kind in VALUES.items() if re.fullmatch(rf"(.+\.)?({pattern})", name))
        return next(map(self.of_kind, kinds), None)
