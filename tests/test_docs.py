"""The manual's examples are run as a user runs them: by the command, on worker processes, in an empty folder."""

import os
import re
import shlex
import subprocess
import sys
import tomllib

import pytest

from hpcmlmc import Study
from hpcmlmc._toml import to_toml
from tests.harness import CONFIGS, ROOT, cli, cli_json, long

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def python(*args, cwd):
    done = subprocess.run([sys.executable, *args], cwd=cwd, capture_output=True, text=True, timeout=300, env=os.environ)
    assert done.returncode == 0, done.stderr
    return done.stdout


def name_of(page):
    return os.path.relpath(page, DOCS)


def blocks_of(page):
    """Each fenced block's language, file name and text."""
    return re.findall(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", page.read_text(), re.M | re.S)


def commands_of(page):
    """The words of each command that is set off by its indent, from `hpcmlmc` on, with its launcher's ranks."""
    text = re.sub(r"^```.*?^```", "", page.read_text().replace("\\\n", ""), flags=re.M | re.S)
    found = re.findall(r"^    (?:mpirun -n (\d+) )?hpcmlmc (.*)", text, re.M)
    return [(shlex.split(words, comments=True), ranks) for ranks, words in found]


WORKED = [
    "start.md",
    "guides/design.md",
    "guides/own-solver.md",
    "guides/random-fields.md",
    "guides/rare-failure.md",
    "guides/sensitivity.md",
    "guides/separable.md",
    "guides/several-questions.md",
    "guides/slow-solver.md",
    "guides/test-data.md",
    "reference/solvers.md",
]
ALWAYS_WORKED = {"start.md", "guides/own-solver.md", "reference/solvers.md"}
COARSE_BEAM = ["model.max_level=1", "method={type='mc', level=0, rel_tol=0.2}", "quantity.cdf=false"]
COARSE_SHELL = ["model.levels=[{elements=[24, 8], analysis='linear'}, {elements=[24, 8]}]", "method.rel_tol=0.1"]
COARSE_DECK = ["model.max_level=0"]
EXCERPTS = {  # for a page that shows part of a study: the shipped study that has the rest, and what cuts it down
    "guides/own-structure.md": ("stiffened", COARSE_DECK),
    "models/structure.md": ("stiffened", ["quantity={type='mean'}", "method={type='mc', level=0, rel_tol=0.05}"]),
    "models/beams.md": ("beam-notched", ["model.spacing=20", "method={type='mc', level=0, rel_tol=0.2}"]),
    "reference/running.md": ("vessel", []),
    "guides/control-variates.md": ("folded-plate", []),
    "models/laminate.md": ("laminate", []),
    "models/panel.md": ("panel", ["model.elements=[16, 12]", "quantity.below=1.0", "method.rel_tol=0.3"]),
    "models/shells.md": ("cylinder", [*COARSE_SHELL, "model.imperfection.correlation.modes=40"]),
}
COMMANDS = {  # for a page with commands: what cuts its runs down
    "guides/own-structure.md": COARSE_DECK,
    "guides/cluster.md": ["method.rel_tol=0.003"],
    "guides/control-variates.md": ["method.rel_tol=0.02"],
    "models/beams.md": [*COARSE_BEAM, "model.spacing=10"],
    "validation/beams.md": [*COARSE_BEAM, "model.spacing=10"],
    "validation/waviness.md": ["method={type='mc', level=0, rel_tol=0.05}"],
}


def settings(keys):
    return [word for key in keys for word in ("--set", key)]


def test_every_page_with_an_example_is_run():
    """The README's commands are those of scripts/test-pip.sh, and of the shipped panel in test_shipped.py."""
    assert {name_of(page) for page in PAGES if blocks_of(page)} == {*WORKED, *EXCERPTS, "../README.md"}
    assert {name_of(page) for page in PAGES if commands_of(page)} == set(COMMANDS)


@pytest.mark.validate
@pytest.mark.parametrize("page", EXCERPTS)
def test_excerpts(page, tmp_path):
    """A table with a `type` takes the place of the shipped one, and any other is added to it."""
    name, keys = EXCERPTS[page]
    ((_, _, text),) = blocks_of(DOCS / page)
    study = tomllib.loads((CONFIGS / f"{name}.toml").read_text())
    for key, table in tomllib.loads(text).items():
        study[key] = table if "type" in table else study.get(key, {}) | table
    (tmp_path / "study.toml").write_text(to_toml(study))
    cli("init", name, cwd=tmp_path)  # for the files that it names
    cli("check", "study.toml", *(settings(keys) if page == "models/shells.md" else []), cwd=tmp_path)
    assert cli_json("run", "study.toml", *settings(keys), cwd=tmp_path, timeout=1200)["converged"]


@pytest.mark.validate
@pytest.mark.parametrize("page", COMMANDS)
def test_commands(page, tmp_path):
    """The folder starts empty, as after a pip install. A launcher gets three ranks, and a group two of them."""
    for words, ranks in commands_of(DOCS / page):
        if "--ranks-per-sample" in words:
            words[words.index("--ranks-per-sample") + 1] = "2"
        cuts = {"run": settings(COMMANDS[page]), "plan": ["--pilot", "2s"]}.get(words[0], [])
        assert cli(*words, *cuts, cwd=tmp_path, ranks=3 if ranks else None, timeout=1200).stdout


@pytest.mark.parametrize("page", [page if page in ALWAYS_WORKED else long(page) for page in WORKED])
def test_examples(page, tmp_path):
    """A block marked `file=NAME` is that file. Other blocks are commands or scripts, which must succeed."""
    blocks = blocks_of(DOCS / page)
    for language, name, text in blocks:
        if name:
            (tmp_path / name).write_text(text)
        elif language == "python":
            python("-c", text, cwd=tmp_path)
        else:
            for program, *args in map(shlex.split, text.splitlines()):
                assert (language, program) == ("sh", "hpcmlmc")
                said = re.findall(r"Warning: (.{17})", cli(*args, cwd=tmp_path).stdout)
                assert set(said) <= {"With so few tests"}  # which the guides to test data are there to show
    assert list(tmp_path.glob("*.h5"))
    assert all(Study.from_file(path) for path in tmp_path.glob("*.toml"))


def test_the_reference_is_what_the_schema_gives():
    assert python("scripts/study_reference.py", cwd=ROOT) == (DOCS / "reference" / "keys.md").read_text()


def test_the_readme_links_to_every_page():
    linked = {ROOT / target for target in re.findall(r"\]\((docs/[^)#]*\.md)", PAGES[0].read_text())}
    assert linked == set(PAGES[1:])


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)(?:#([^)]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
