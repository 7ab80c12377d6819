"""Print the plate's buckling load: the first factor in plate.dat, times the load that calculix_mesh.py applied."""

import re
import sys
from pathlib import Path

found = re.search(r"FACTOR\s+1\s+(\S+)", Path("plate.dat").read_text())
if not found:
    sys.exit("plate.dat has no buckling factor.")
factor = float(found[1])
if not factor > 1:
    sys.exit(f"The buckling factor is {factor}. Below 1, CalculiX may have skipped a lower mode: apply a smaller load.")
print(f"BUCKLING LOAD = {factor * float(Path('kilonewtons.txt').read_text())} kN")
