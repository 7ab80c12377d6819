"""A ply's elastic constants from its fibre's and its matrix's, for n samples at once (Zhou et al., 2016, 4.1)."""

from typing import NamedTuple

import numpy as np

from hpcmlmc._types import Array


class Constants(NamedTuple):
    """Engineering constants, with 1 along the fibres."""

    E1: Array
    E2: Array
    nu12: Array
    nu23: Array
    G12: Array

    @classmethod
    def isotropic(cls, modulus: Array, nu: Array) -> "Constants":
        return cls(modulus, modulus, nu, nu, modulus / (2 * (1 + nu)))

    @property
    def G23(self) -> Array:
        """If the material is transversely isotropic."""
        return self.E2 / (2 * (1 + self.nu23))

    @property
    def margin(self) -> Array:
        """Positive if a material with positive moduli is stable."""
        return np.minimum(1 + self.nu23, 1 - self.nu23 - 2 * self.nu12**2 * self.E2 / self.E1)

    def hill(self) -> "Hill":
        k = self.E2 / (2 * (1 - self.nu23) - 4 * self.nu12**2 * self.E2 / self.E1)
        cross = 2 * k * self.nu12
        return Hill(k, cross, self.E1 + 2 * cross * self.nu12, self.G23, self.G12)


class Hill(NamedTuple):
    """Hill's moduli of a material whose directions 2 and 3 are alike."""

    k: Array  # (C22 + C23)/2
    cross: Array  # C12
    n: Array  # C11
    m: Array  # (C22 − C23)/2
    p: Array  # C66

    def constants(self) -> Constants:
        k, cross, n, m, p = self
        free = k - cross * cross / n  # k, where the fibres are free to stretch
        return Constants(n * free / k, 4 * m * free / (free + m), cross / (2 * k), (free - m) / (free + m), p)


def rule_of_mixtures(fibre: Constants, matrix: Constants, vf: Array) -> Constants:
    """Eq. 31."""

    def parallel(a: Array, b: Array) -> Array:
        return np.asarray(vf * a + (1 - vf) * b)

    def series(a: Array, b: Array) -> Array:
        return np.asarray(a * b / parallel(b, a))

    e2 = series(fibre.E2, matrix.E2)
    nu23 = e2 / (2.0 * series(fibre.G23, matrix.G23)) - 1.0
    return Constants(
        parallel(fibre.E1, matrix.E1), e2, parallel(fibre.nu12, matrix.nu12), nu23, series(fibre.G12, matrix.G12)
    )


def mori_tanaka(fibre: Constants, matrix: Constants, vf: Array) -> Constants:
    """Eqs. 32 and 33 for long circular fibres, for which the tensors reduce to these five moduli."""
    f, m, vm = fibre.hill(), matrix.hill(), 1 - vf
    dk, dc, dm, dp = f.k - m.k, f.cross - m.cross, f.m - m.m, f.p - m.p
    relief = vm / (m.k + m.m + vm * dk)
    return Hill(
        k=m.k + vf * dk * (1 - relief * dk),
        cross=m.cross + vf * dc * (1 - relief * dk),
        n=m.n + vf * (f.n - m.n - relief * dc * dc),
        m=m.m + vf * dm / (1 + vm * dm * (m.k + 2 * m.m) / (2 * m.m * (m.k + m.m))),
        p=m.p + vf * dp / (1 + vm * dp / (2 * m.p)),
    ).constants()
