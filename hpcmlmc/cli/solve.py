"""`hpcmlmc solve`."""

from argparse import Namespace
from typing import Any

import numpy as np

from hpcmlmc.cli.output import prints_to_stderr, show
from hpcmlmc.cli.starting import read_study
from hpcmlmc.study.solving import solve


def describe(found: dict[str, Any]) -> str:
    unknowns = f", {found['dofs']:,} unknowns" if found["dofs"] else ""
    value = f"{found['value']:,.10g} {found['unit']}".rstrip()
    return f"{value}  (level {found['level']}{unknowns}, solver {found['solver']}, {found['seconds']:.3g} s)"


def main(args: Namespace) -> int:
    study = read_study(args)
    with prints_to_stderr():
        found = solve(study, args.level, args.sample, args.run)
    inputs = [f"  {name} = {np.asarray(value).tolist()}" for name, value in found.get("inputs", {}).items()]
    show(found, "\n".join([describe(found), *inputs]), args.json)
    return 0
