"""A pinned circular arch of corotational beams, for rotations of any size. It shares no code with the shell."""

import numpy as np
from scipy.optimize import brentq


def _forces_and_tangent(start, u, axial, bending):
    """Of a chain of beams between the nodes `start` (n, 2), for each node's two translations and rotation."""
    forces, tangent = np.zeros(u.size), np.zeros((u.size, u.size))
    for i, chord in enumerate(np.diff(start, axis=0)):
        own = slice(3 * i, 3 * i + 6)
        now = chord + u[own][3:5] - u[own][:2]
        before, length = np.hypot(*chord), np.hypot(*now)
        c, s = now / length
        turn = np.arctan2(chord[0] * s - chord[1] * c, chord[0] * c + chord[1] * s)
        along, across = np.array([-c, -s, 0, c, s, 0]), np.array([s, -c, 0, -s, c, 0])
        strains = np.array([along, np.eye(6)[2] - across / length, np.eye(6)[5] - across / length])
        law = np.array([[axial, 0, 0], [0, 4 * bending, 2 * bending], [0, 2 * bending, 4 * bending]]) / before
        force, *moments = stresses = law @ [length - before, u[own][2] - turn, u[own][5] - turn]
        forces[own] += strains.T @ stresses
        tangent[own, own] += strains.T @ law @ strains + force / length * np.outer(across, across)
        tangent[own, own] += sum(moments) / length**2 * (np.outer(along, across) + np.outer(across, along))
    return forces, tangent


def buckling_load(radius, half_angle, axial, bending, elements=60):
    """The load at the crown at which the tangent first loses its definiteness. The stiffnesses are EA and EI."""
    angles = np.radians(np.linspace(-half_angle, half_angle, elements + 1))
    start = radius * np.stack([np.sin(angles), np.cos(angles)], axis=1)
    u, crown = np.zeros(3 * len(start)), 3 * (elements // 2) + 1
    free = np.setdiff1d(np.arange(u.size), [0, 1, u.size - 3, u.size - 2])
    others = free[free != crown]

    def at(deflection):
        """Newton's method from the last equilibrium. Gives the load and the tangent's lowest eigenvalue."""
        for _ in range(8):
            forces, tangent = _forces_and_tangent(start, u, axial, bending)
            step = -deflection - u[crown]
            u[others] -= np.linalg.solve(tangent[others][:, others], forces[others] + tangent[others, crown] * step)
            u[crown] += step
        return -forces[crown], np.linalg.eigvalsh(tangent[free][:, free])[0]

    step = np.ptp(start[:, 1]) / 40
    beyond = next(n * step for n in range(1, 40) if at(n * step)[1] < 0)
    return at(brentq(lambda deflection: at(deflection)[1], beyond - step, beyond, xtol=1e-3 * step))[0]
