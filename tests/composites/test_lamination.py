import numpy as np

from hpcmlmc.composites.lamination import Laminates, reduced_bending


def textbook(angles, thickness, moduli):
    """A, B, D and the shear stiffness by rotating each ply's matrix (Dodwell et al., 2021, eq. 41)."""
    e1, e2, g12, nu12, g13, g23 = moduli
    q = np.linalg.inv([[1 / e1, -nu12 / e1, 0], [-nu12 / e1, 1 / e2, 0], [0, 0, 1 / g12]])
    z = np.concatenate([[0], np.cumsum(thickness)]) - thickness.sum() / 2
    abd, shear = np.zeros((3, 3, 3)), np.zeros((2, 2))
    for k, angle in enumerate(np.radians(angles)):
        c, s = np.cos(angle), np.sin(angle)
        to_ply = np.array([[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]])
        abd += [to_ply.T @ q @ to_ply * (z[k + 1] ** n - z[k] ** n) / n for n in (1, 2, 3)]
        turn = np.array([[c, s], [-s, c]])
        shear += turn.T @ np.diag([g13, g23]) @ turn * thickness[k]
    return abd, shear


def test_the_kernels_match_plain_lamination_theory():
    random = np.random.default_rng(0)
    moduli = np.array([130e3, 9250, 5130, 0.36, 5000, 3000]) * random.uniform(0.8, 1.2, (40, 6))
    laminates = Laminates(random.uniform(-400, 400, (40, 5)), random.uniform(0.1, 1, (40, 5)), moduli)
    abd, shear = laminates.stiffness()
    for n in range(40):
        (a, b, d), expected_shear = textbook(laminates.angles[n], laminates.thickness[n], moduli[n])
        np.testing.assert_allclose(abd[n], [a, b, d], rtol=1e-12, atol=1e-8)
        np.testing.assert_allclose(shear[n], expected_shear, rtol=1e-12, atol=1e-9)
        np.testing.assert_allclose(reduced_bending(abd)[n], d - b @ np.linalg.solve(a, b), rtol=1e-11, atol=1e-8)
