"""`hpcmlmc init` lists the ready studies, writes one out, or starts one from a user's deck."""

import filecmp
import os
import shlex
import tomllib
from argparse import Namespace
from pathlib import Path

from hpcmlmc._errors import StudyError
from hpcmlmc._schema import suggestion
from hpcmlmc.cli.output import write
from hpcmlmc.study import shipped


def main(args: Namespace) -> int:
    """Copy a ready study with the files that it needs, but never over a different file."""
    studies = shipped.studies()
    if args.name is None:
        width = max(map(len, studies))
        print(*(f"{name:{width}}  {about}" for name, about in studies.items()), sep="\n")
        print("\nTo write one out: hpcmlmc init NAME\nTo start from your own deck or mesh: hpcmlmc init FILE")
        return 0
    name = args.name.lower().removesuffix(".toml")
    if name not in studies and Path(args.name).suffix.lower() != ".toml" and _is_a_file(args.name):
        return _start_from(Path(args.name), args.out)
    if name not in studies:
        raise StudyError(f"There is no ready study {args.name!r}. {suggestion(name, studies)}")
    out = args.out or Path(f"{name}.toml")
    out = out / f"{name}.toml" if out.is_dir() else out
    copies = {out: shipped.folder() / f"{name}.toml"} | {
        out.parent / path.name: path for path in shipped.companions(name)
    }
    for target, source in copies.items():
        if target.exists() and not filecmp.cmp(target, source, shallow=False):
            raise StudyError(f"{target} exists already, and has been left as it is. Choose another place with --out.")
    write({target: source.read_bytes() for target, source in copies.items()})
    verb = "design" if "design" in tomllib.loads(copies[out].read_text(encoding="utf-8")) else "run"
    print(f"Wrote {', '.join(map(str, copies))}. To run it: hpcmlmc {verb} {shlex.quote(str(out))}")
    return 0


def _is_a_file(name: str) -> bool:
    """Tell whether a name is meant as a file's, even if there is none."""
    return os.path.isfile(name) or bool(Path(name).suffix) or "/" in name  # noqa: PTH113, since Path raises on a long name


def _start_from(deck: Path, out: Path | None) -> int:
    from hpcmlmc.models.structure.template import study_text

    out = out or Path()
    out = out / f"{deck.stem}.toml" if out.is_dir() else out
    place = deck.parent.resolve() / deck.name
    name = (
        place
        if deck.is_absolute() and out.resolve().parent not in place.parents
        else os.path.relpath(place, out.resolve().parent)
    )
    text = study_text(deck, Path(name).as_posix()).encode(errors="replace")
    if out.exists() and not (out.is_file() and out.read_bytes() == text):
        raise StudyError(f"{out} exists already, and has been left as it is. Choose another place with --out.")
    write({out: text})
    print(f"Wrote {out}. Its scatter is only an example, so edit it. Then: hpcmlmc check {shlex.quote(str(out))}")
    return 0
