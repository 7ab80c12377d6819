"""The beam of 350 × 100 × 50 mm in plain NumPy, with a list of bonds and physical units. It shares no code."""

import numpy as np
from scipy.spatial import cKDTree

THICKNESS, DENSITY, K, ALPHA = 50.0, 2.346e-9, 25.0, 0.25


class Twin:
    def __init__(self, strength, notch, factor=9.0):
        """`strength` is (columns, rows), and `factor` is 9 for plane stress."""
        self.dx = dx = 100 / strength.shape[1]
        self.x = x = (np.indices(strength.shape).reshape(2, -1).T + 0.5) * dx
        horizon, volume, middle = np.pi * dx, THICKNESS * dx**2, np.ceil(175 / dx) * dx
        i, j = cKDTree(x).query_pairs(horizon, output_type="ndarray").T
        crosses = (x[i, 0] < middle) != (x[j, 0] < middle)
        height = x[i, 1] + (x[j, 1] - x[i, 1]) * (middle - x[i, 0]) / np.where(crosses, x[j, 0] - x[i, 0], 1)
        share = np.where(crosses, (np.ceil(height / dx - 1e-9) - notch / dx).clip(0, 1), 1.0)  # of its row, left uncut
        i, j, share = (each[share > 1e-9] for each in (i, j, share))
        self.i, self.j = i, j
        self.length = np.hypot(*(x[j] - x[i]).T)
        self.direction = np.ascontiguousarray((x[j] - x[i]).T / self.length)

        fc = np.maximum((strength.ravel()[i] + strength.ravel()[j]) / 2, 9)
        modulus, energy = 21_500 * (fc / 10) ** (1 / 3), 0.073 * fc**0.18
        c = factor * modulus / (np.pi * THICKNESS * horizon**3)
        area = (1 / K - 1 / (np.exp(K) - 1) + ALPHA / 2) / (1 + ALPHA)
        self.s0 = 0.3 * (fc - 8) ** (2 / 3) / modulus
        self.sc = self.s0 + 2 * energy / (THICKNESS * c * horizon**4 * self.s0 * area)
        neighbours = np.bincount(np.append(i, j), np.append(share, share))
        self.whole = share * 2 * np.pi**3 / (neighbours[i] + neighbours[j]) * c * volume**2
        self.stiffness, self.largest = self.whole.copy(), self.s0.copy()

        blocks = np.zeros((len(x), 2, 2))
        for end in (i, j):
            np.add.at(blocks, end, np.einsum("n,an,bn->nab", self.whole / self.length, self.direction, self.direction))
        self.mass = DENSITY * volume
        self.dt = 0.9 * np.sqrt(2 * self.mass / np.linalg.eigvalsh(blocks).max())

    def forces(self, u):
        stretch = sum((w[self.j] - w[self.i]) * n for w, n in zip(u, self.direction, strict=True)) / self.length
        new = np.flatnonzero(stretch > self.largest)
        s, s0 = stretch[new], self.s0[new]
        r = np.minimum((s - s0) / (self.sc[new] - s0), 1)
        curve = (1 - (1 - np.exp(-K * r)) / (1 - np.exp(-K)) + ALPHA * (1 - r)) / (1 + ALPHA)
        self.largest[new], self.stiffness[new] = s, self.whole[new] * s0 * curve / s
        parts, size = self.stiffness * stretch * self.direction, len(self.x)
        return np.array([np.bincount(self.i, part, size) - np.bincount(self.j, part, size) for part in parts])

    def patch(self, centre, y):
        left, right = np.clip([self.x[:, 0] - self.dx / 2, self.x[:, 0] + self.dx / 2], centre - 5, centre + 5)
        return (right - left) / 10 * (np.abs(self.x[:, 1] - y) < self.dx)

    def loads(self, steps):
        patches = np.array([self.patch(175, 100), self.patch(50, 0), self.patch(300, 0)])
        u, velocity, loads = np.zeros((2, len(self.x))), np.zeros((2, len(self.x))), []
        squares = (patches**2).sum(axis=1)
        for step in range(1, steps + 1):
            velocity += self.dt / self.mass * self.forces(u)
            kicks = (np.array([-4 * min(step * self.dt / 1e-3, 1), 0, 0]) - patches @ velocity[1]) / squares
            velocity[1] += kicks @ patches
            u += self.dt * velocity
            loads.append(self.mass / self.dt * (kicks[1] + kicks[2] - kicks[0]) / 2)
        return np.array(loads)
