"""Write mesh.inp and load.inp for calculix_plate.inp, and kilonewtons.txt for calculix_result.py.

The arguments are the numbers of quadratic shells along and across, Young's modulus in MPa, and the thickness in mm.
"""

import sys
from pathlib import Path

LENGTH, WIDTH = 400.0, 200.0
MAX_SLENDERNESS = 200.0  # width over thickness; beyond it, CalculiX's shells lock and then lose all their digits
MIN_SLENDERNESS = 4.0  # below it, the body is a block that does not buckle as a plate

nx, ny = (2 * int(count) for count in sys.argv[1:3])  # in half elements
young, thickness = map(float, sys.argv[3:5])
if not 0 < thickness <= WIDTH / MIN_SLENDERNESS:
    sys.exit(
        f"The thickness is {thickness:g} mm. A plate's must be above 0 and at most {WIDTH / MIN_SLENDERNESS:g} mm."
    )

# A thin plate's buckling load is inversely proportional to its size, to within 0.02% at this slenderness. So a more
# slender plate is solved as a smaller one of the same thickness and shape.
size = min(1.0, MAX_SLENDERNESS * thickness / WIDTH)
length, width = size * LENGTH, size * WIDTH

# CalculiX finds the factors nearest to 1, and skips those well below it. So the deck's load has to stay under the
# buckling load. This is about a fifth of a thin plate's, and a third of the thickest plate's.
load = 0.7 * young * thickness**3 / width
Path("kilonewtons.txt").write_text(repr(size * load / 1000))

places = [(i, j) for i in range(nx + 1) for j in range(ny + 1) if i % 2 == 0 or j % 2 == 0]
node = {place: number for number, place in enumerate(places, 1)}

lines = ["*NODE", *(f"{n}, {length * i / nx:.12e}, {width * j / ny:.12e}, 0" for (i, j), n in node.items())]
# Reduced integration spares a thin plate from locking, but gives a thick one spurious modes on fine meshes.
lines.append(f"*ELEMENT, TYPE={'S8R' if thickness < WIDTH / 20 else 'S8'}, ELSET=PLATE")
around = (0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)
for number, (i, j) in enumerate(((i, j) for i in range(0, nx, 2) for j in range(0, ny, 2)), 1):
    lines.append(", ".join(map(str, [number, *(node[i + a, j + b] for a, b in around)])))
sets = {
    "ENDS": [(i, j) for i, j in places if i in (0, nx)],
    "SIDES": [(i, j) for i, j in places if j in (0, ny)],
    "START": [(i, j) for i, j in places if i == 0],
    "AXIS": [(i, j) for i, j in places if j == ny // 2],
}
for name, members in sets.items():
    lines += [f"*NSET, NSET={name}", *(str(node[place]) for place in members)]
Path("mesh.inp").write_text("\n".join(lines) + "\n")

# A uniform load on quadratic edges goes to their nodes by Simpson's rule.
shares = [1 if j in (0, ny) else 4 if j % 2 else 2 for j in range(ny + 1)]
forces = (f"{node[nx, j]}, 1, {-load * share / sum(shares):.10e}" for j, share in enumerate(shares))
Path("load.inp").write_text("\n".join(["*CLOAD", *forces]) + "\n")
