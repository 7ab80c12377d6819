"""Write mesh.inp and load.inp for calculix_plate.inp, with the given numbers of S8R shells along and across."""

import sys
from pathlib import Path

LENGTH, WIDTH, LOAD = 400.0, 200.0, 1000.0

nx, ny = (2 * int(count) for count in sys.argv[1:3])  # in half elements
places = [(i, j) for i in range(nx + 1) for j in range(ny + 1) if i % 2 == 0 or j % 2 == 0]
node = {place: number for number, place in enumerate(places, 1)}

lines = ["*NODE", *(f"{n}, {LENGTH * i / nx:.10g}, {WIDTH * j / ny:.10g}, 0" for (i, j), n in node.items())]
lines.append("*ELEMENT, TYPE=S8R, ELSET=PLATE")
around = (0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)
for number, (i, j) in enumerate(((i, j) for i in range(0, nx, 2) for j in range(0, ny, 2)), 1):
    lines.append(", ".join(map(str, [number, *(node[i + a, j + b] for a, b in around)])))
sets = {
    "ENDS": [(i, j) for i, j in places if i in (0, nx)],
    "SIDES": [(i, j) for i, j in places if j in (0, ny)],
    "START": [(i, j) for i, j in places if i == 0],
    "CORNER": [(0, 0)],
}
for name, members in sets.items():
    lines += [f"*NSET, NSET={name}", *(str(node[place]) for place in members)]
Path("mesh.inp").write_text("\n".join(lines) + "\n")

# A uniform load on quadratic edges goes to their nodes by Simpson's rule.
shares = [1 if j in (0, ny) else 4 if j % 2 else 2 for j in range(ny + 1)]
forces = (f"{node[nx, j]}, 1, {-LOAD * share / sum(shares):.10e}" for j, share in enumerate(shares))
Path("load.inp").write_text("\n".join(["*CLOAD", *forces]) + "\n")
