"""The manual's examples are run, in order, in an empty folder."""

import os
import re
import shlex
import subprocess
import sys

import pytest

from hpcmlmc import Study
from tests.harness import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python(*args, cwd):
    done = subprocess.run([sys.executable, *args], cwd=cwd, capture_output=True, text=True, timeout=300, env=os.environ)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", ["tutorial.md", "coupling.md", "fields.md", "form.md"])
def test_examples(page, tmp_path):
    """A block marked `file=NAME` is that file. Other blocks are commands or scripts, which must succeed."""
    blocks = re.findall(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.M | re.S)
    for language, name, text in blocks:
        if name:
            (tmp_path / name).write_text(text)
        elif language == "python":
            python("-c", text, cwd=tmp_path)
        else:
            for program, *args in map(shlex.split, text.splitlines()):
                assert (language, program) == ("sh", "hpcmlmc")
                assert "Warning" not in cli(*args, cwd=tmp_path).stdout
    assert len(blocks) > 5
    assert all(Study.from_file(path) for path in tmp_path.glob("*.toml"))


def test_the_reference_is_what_the_schema_gives():
    assert python("scripts/study_reference.py", cwd=ROOT) == (ROOT / "docs" / "study-reference.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)(?:#([^)]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
