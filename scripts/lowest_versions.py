"""Print the lowest release of each dependency that pyproject.toml allows, one requirement a line."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    if not re.fullmatch(r"[\w-]+>=[\d.]+", requirement):
        sys.exit(f"pyproject.toml: {requirement} must have a lower bound, and no other.")
    print(requirement.replace(">=", "=="))
