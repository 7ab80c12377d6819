"""The shell's strain energy in plain NumPy, straight from its definition. It takes complex displacements."""

import numpy as np

XI, ETA = np.array([-1, 1, 1, -1]), np.array([-1, -1, 1, 1])


def unit(vector):
    return vector / np.linalg.norm(vector, axis=-1, keepdims=True)


def tangents(normal):
    first = unit([1, 0, 0] - normal[..., :1] * normal)
    return np.stack([first, np.cross(normal, first)], axis=-2)


def directors(nodes, elements):
    x, total = nodes[elements], np.zeros_like(nodes)
    np.add.at(total, elements, unit(np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1]))[:, None])
    return unit(total)


def shape(xi, eta):
    return (1 + XI * xi) * (1 + ETA * eta) / 4, np.array([XI * (1 + ETA * eta), ETA * (1 + XI * xi)]) / 4


def voigt(tensor):
    return [tensor[0, 0], tensor[1, 1], tensor[0, 1] + tensor[1, 0]]


def energy(nodes, elements, sections, nodal):
    normals = directors(nodes, elements)
    turns, total = np.einsum("nr,nri->ni", nodal[:, 3:], tangents(normals)), 0.0
    for corners, section in zip(elements, np.broadcast_to(sections, (len(elements), 8, 8)), strict=True):
        x, u, big, d = nodes[corners], nodal[corners, :3], normals[corners], turns[corners]
        tied = {}
        for point in ((0, -1), (0, 1), (-1, 0), (1, 0)):
            n, natural = shape(*point)
            tied[point] = natural @ x @ (n @ d) + natural @ u @ (n @ big)
        for xi, eta in zip(XI / 3**0.5, ETA / 3**0.5, strict=True):
            natural = shape(xi, eta)[1]
            t = tangents(unit(np.cross(*(natural @ x))))
            jacobian = natural @ x @ t.T
            slope = np.linalg.solve(jacobian, natural)
            membrane = t @ (slope @ u).T + slope @ u @ (slope @ u).T / 2
            bending = t @ (slope @ d).T + slope @ big @ (slope @ u).T
            along_xi = ((1 - eta) * tied[0, -1][0] + (1 + eta) * tied[0, 1][0]) / 2
            along_eta = ((1 - xi) * tied[-1, 0][1] + (1 + xi) * tied[1, 0][1]) / 2
            strain = np.array([*voigt(membrane), *voigt(bending), *np.linalg.solve(jacobian, [along_xi, along_eta])])
            total += np.linalg.det(jacobian) * strain @ section @ strain / 2
    return total
