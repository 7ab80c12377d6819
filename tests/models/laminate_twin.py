"""The laminate's mechanics with whole tensors and no shortcuts. Voigt order is 11, 22, 33, 23, 13, 12."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import splu

PAIRS = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]


def compliance(e1, e2, nu12, nu23, g12):
    s = np.diag([1 / e1, 1 / e2, 1 / e2, 2 * (1 + nu23) / e2, 1 / g12, 1 / g12])
    s[0, 1:3] = s[1:3, 0] = -nu12 / e1
    s[1, 2] = s[2, 1] = -nu23 / e2
    return s


def engineering(stiffness):
    """E1, E2, nu12, nu23, G12 and G23."""
    s = np.linalg.inv(stiffness)
    return np.array([1, 1, -s[0, 1], -s[1, 2], 1, 1]) / s.diagonal()[[0, 1, 0, 1, 5, 3]]


def mori_tanaka(fibre, matrix, vf):
    """With Eshelby's tensor for a circular cylinder."""
    cf, cm, nu = np.linalg.inv(compliance(*fibre)), np.linalg.inv(compliance(*matrix)), matrix[2]
    eshelby = np.diag([0, 5 - 4 * nu, 5 - 4 * nu, 6 - 8 * nu, 4 - 4 * nu, 4 - 4 * nu])
    eshelby[1, 2] = eshelby[2, 1] = 4 * nu - 1
    eshelby[1:3, 0] = 4 * nu
    dilute = np.linalg.inv(np.eye(6) + eshelby / (8 - 8 * nu) @ np.linalg.solve(cm, cf - cm))
    return engineering(cm + vf * (cf - cm) @ dilute @ np.linalg.inv((1 - vf) * np.eye(6) + vf * dilute))


def _to_ply(degrees):
    """Turns a stress."""
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    r = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])
    return np.array([[r[i, k] * r[j, m] + (k != m) * r[i, m] * r[j, k] for k, m in PAIRS] for i, j in PAIRS])


def ply_stresses(angles, thickness, constants, resultants, through=(0, 0, 0)):
    """(plies, 2 faces, 6). The plies share their strains in the plane, and the stresses zz, xz and yz."""
    plane, out = [0, 1, 5], [2, 4, 3]
    z, laws = np.concatenate([[0], np.cumsum(thickness)]) - np.sum(thickness) / 2, []
    abd, loads = np.zeros((6, 6)), np.array(resultants, dtype=float)
    for k, turn in enumerate(map(_to_ply, angles)):
        s = turn.T @ compliance(*constants) @ turn
        q, free = np.linalg.inv(s[np.ix_(plane, plane)]), s[np.ix_(plane, out)] @ through
        m0, m1, m2 = ((z[k + 1] ** n - z[k] ** n) / n for n in (1, 2, 3))
        abd += np.kron([[m0, m1], [m1, m2]], q)
        loads += np.kron([m0, m1], q @ free)
        laws.append((turn, q, free))
    strain, found = np.linalg.solve(abd, loads), np.empty((len(angles), 2, 6))
    for k, (turn, q, free) in enumerate(laws):
        for face in (0, 1):
            found[k, face, plane], found[k, face, out] = q @ (strain[:3] + z[k + face] * strain[3:] - free), through
            found[k, face] = turn @ found[k, face]
    return found


def indices(criterion, stress, xt, xc, yt, yc, s12, s23):
    """Each mode's failure index, as in section 3 of Zhou et al. (2016)."""
    a, b, c, t23, t13, t12 = stress
    x, y, z = xt if a >= 0 else xc, yt if b >= 0 else yc, yt if c >= 0 else yc
    f1, f2, f11, f22 = 1 / xt - 1 / xc, 1 / yt - 1 / yc, 1 / (xt * xc), 1 / (yt * yc)
    axial, across = (t12**2 + t13**2) / s12**2, t23**2 / s23**2
    if criterion == "maximum-stress":
        return [abs(a) / x, abs(b) / y, abs(t12) / s12, abs(c) / z, abs(t13) / s12, abs(t23) / s23]
    if criterion == "tsai-hill":
        return [(a * a - a * b - a * c + b * c) / x**2 + (b / y - c / z) ** 2 + across + axial]
    if criterion == "hoffman":
        squares = (f22 - f11 / 2) * (b - c) ** 2 + f11 / 2 * ((c - a) ** 2 + (a - b) ** 2)
        return [squares + f1 * a + f2 * (b + c) + across + axial]
    rest = across - b * c / s23**2 + axial
    if criterion == "hashin":
        pushed = ((yc / (2 * s23)) ** 2 - 1) * (b + c) / yc + (b + c) ** 2 / (4 * s23**2)
        return [(a / x) ** 2 + axial * (a > 0), ((b + c) ** 2 / yt**2 if b + c > 0 else pushed) + rest]
    if criterion == "christensen":
        return [f1 * a + f11 * a * a, f2 * (b + c) + f22 * (b + c) ** 2 + rest]
    f12, f23 = {"tsai-wu": (-np.sqrt(f11 * f22) / 2, -f22 / 2), "deteresa-larsen": (-f11 / 4, -f22)}[criterion]
    direct = f1 * a + f2 * (b + c) + f11 * a * a + f22 * (b * b + c * c)
    return [direct + across + axial + 2 * f12 * a * (b + c) + 2 * f23 * b * c]


def periodic_cell(cell, packing, fibre, matrix, vf):
    """The stiffness (6, 6) of the whole cell, with three unknowns a node and no symmetry but the lattice's."""
    xy = np.concatenate([cell.points(vf)[cell.elements] * [x, y] for x in (1, -1) for y in (1, -1)])
    laws = np.linalg.inv([compliance(*fibre), compliance(*matrix)])[np.tile([0, 1], 4).repeat(len(xy) // 8)]
    lattice = np.eye(2) if packing == "square" else np.array([[1, 0], [0.5, 0.75**0.5]])
    places = np.round(xy.reshape(-1, 2) @ np.linalg.inv(lattice) * 2**24).astype(int) % 2**24
    nodes = np.unique(places @ [2**24, 1], return_inverse=True)[1].reshape(-1, 9)  # 0 is the centre
    dofs = (3 * nodes[:, :, None] + np.arange(3)).reshape(-1, 27)

    t, weights = np.polynomial.legendre.leggauss(3)
    lagrange = np.linalg.inv(np.vander([-1, 0, 1]))
    value, slope = np.vander(t) @ lagrange, np.vander(t, 2) @ ([[2], [1]] * lagrange[:2])
    slopes = np.stack([np.kron(slope, value), np.kron(value, slope)], axis=1)
    jacobian = slopes @ xy[:, None]
    area = np.abs(np.linalg.det(jacobian)) * np.kron(weights, weights)
    gradient = np.concatenate([np.zeros((len(xy), 9, 1, 9)), np.linalg.solve(jacobian, slopes[None])], axis=2)
    b = np.zeros((len(xy), 9, 6, 9, 3))
    for row, (i, j) in enumerate(PAIRS):
        b[:, :, row, :, i], b[:, :, row, :, j] = gradient[:, :, j], gradient[:, :, i]
    b = b.reshape(len(xy), 9, 6, 27)
    weighted = area[:, :, None, None] * b.transpose(0, 1, 3, 2) @ laws[:, None]

    k = coo_matrix(((weighted @ b).sum(axis=1).ravel(), (dofs.repeat(27), np.tile(dofs, 27).ravel()))).tocsc()
    forces = np.zeros((k.shape[0], 6))
    np.add.at(forces, dofs, weighted.sum(axis=1))
    relaxed = forces[3:].T @ splu(k[3:, 3:], permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(forces[3:])
    return (np.tensordot(area.sum(axis=1), laws, 1) - relaxed) / area.sum()
