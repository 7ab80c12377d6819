"""What is needed to repeat a run: the command, the seed, the versions, and the digests of the files."""

import shlex

from hpcmlmc.report.design import is_design
from hpcmlmc.report.facts import Lines
from hpcmlmc.runtime.storage.record import Record


def command(record: Record) -> str:
    """Return the command that gives the run's answer. A study that came from no file is taken to be in study.toml."""
    verb = "design" if is_design(record.result) else "run"
    words = f"hpcmlmc {verb} {record.artifacts.get('origin', {}).get('arguments', 'study.toml')}"
    if sweep := record.artifacts.get("sweep"):
        values = ",".join(point["given"] for point in sweep["points"])
        words += " --sweep " + shlex.quote(f"{sweep['key']}={values}")
    return words


def how_to_repeat(record: Record) -> Lines:
    """List the command, the seed, the versions and each file's digest."""
    origin, sources = record.artifacts.get("origin", {}), record.identity.get("sources", {})
    digests = ({origin["study_file"]: origin["digest"]} if "digest" in origin else {}) | sources
    return [
        ("Command", command(record)),
        ("Seed", str(record.study.get("seed"))),
        ("Versions", ", ".join(f"{key} {value}" for key, value in record.versions.items())),
        *((f"Digest of {name.rstrip(',')}", digest) for name, digest in digests.items()),
    ]
