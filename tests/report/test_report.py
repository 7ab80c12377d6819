"""Pages are opened in a real Chromium."""

import csv
import hashlib
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest
from playwright.sync_api import sync_playwright

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc.report import pictures
from hpcmlmc.report.export import to_csv
from hpcmlmc.report.page import page as page_of
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.runtime.storage.record import Record
from tests import known
from tests.harness import CONFIGS, ROOT, below, cli, run, study_of, write_study

HOSTILE = '</pre><script>document.title = "run"</script><img src=x onerror="document.title=1"> $\\frac{ & ='
PIXELS_A_MM = 96 / 25.4
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium")
    assert path, "these tests need chromium"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    keys = {"model.elements": [24, 8], "method.rel_tol": 0.3, "model.max_level": 3, "quantity.below": 276_000}
    run(Study.from_file(CONFIGS / "panel.toml", keys), folder / "panel.h5")
    run(known.hierarchy("smooth", type="mlmc")[0], folder / "mean.h5")
    run(known.hierarchy("rare", type="importance")[0], folder / "weighted.h5")
    run(known.hierarchy("rare", type="mlmc-sr", max_samples=100)[0], folder / "short <b>$^$.h5")

    def broken(level, x, y):
        raise ValueError(HOSTILE)

    with pytest.raises(RuntimeError):
        run(study_of(broken, below(0.0)), folder / "failed.h5")
    return folder


def opened(browser, path, width=1000):
    """The page, once it is known to load nothing else, to show all its pictures, and to fit its window."""
    page, requests = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert all(image.evaluate("image => image.naturalWidth > 100") for image in page.locator("img").all())
    assert page.locator("html").evaluate("root => root.scrollWidth") <= width
    assert page.title().startswith("hpcmlmc: ")
    assert page.locator("script, b").count() == 0
    return page


def test_a_panels_page_has_the_answer_first_and_then_every_section(browser, runs):
    blocked = (
        "import sys; sys.modules.update(dict.fromkeys(['mpi4py', 'petsc4py', 'slepc4py', 'numba', 'hpcmlmc.study']))"
    )
    code = f"{blocked}; from hpcmlmc.cli.main import main; sys.exit(main(['report', 'panel.h5']))"
    subprocess.run([sys.executable, "-c", code], cwd=runs, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    page, result = opened(browser, runs / "panel.html"), hpcmlmc.load(runs / "panel.h5")
    assert page.locator("h1").inner_text() == "Wing skin panel at 272.47 kN"
    assert page.locator(".question").inner_text() == "How likely is it that the buckling load is below 276,000 N?"
    assert float(page.locator(".answer").inner_text().split()[3].rstrip(",.")) == pytest.approx(
        result.estimate, rel=0.05
    )
    first = page.locator(".first").inner_text()
    assert all(words in first for words in ("95% interval", "Reliability index", "Nominal margin", "636 mm by 212"))
    assert page.locator(".first img").count() == 1
    assert page.locator("h2").all_inner_texts() == [
        "The structure", "What drives the answer", "What the error does not cover", "Inputs", "More of the answer",
        "Numerics", "Error budget", "Levels", "Convergence history", "Details of the method", "Worker use",
        "To repeat this run",
    ]  # fmt: skip
    assert page.locator("img").count() == 5
    text = page.locator("body").inner_text()
    assert "Distribution of the output" not in text  # since so coarse a level 0 is far from the answer
    assert "normal, standard deviation 3°; 8 independent draws" in text
    assert hashlib.sha256((CONFIGS / "panel.toml").read_bytes()).hexdigest() in text
    assert "--set method.rel_tol=0.3" in text
    page.emulate_media(media="print")
    page.set_viewport_size({"width": round((210 - 2 * 16) * PIXELS_A_MM), "height": 800})
    assert page.locator(".first").bounding_box()["height"] < (297 - 14 - 16) * PIXELS_A_MM
    (runs / "again.toml").write_text(page.locator("pre").inner_text())
    assert run(runs / "again.toml").estimate == result.estimate
    opened(browser, runs / "panel.html", width=380)


def test_a_designs_first_page_fits_on_one_sheet(browser, runs, tmp_path):
    record, keys = (
        read_record(runs / "panel.h5"),
        [f"model.ply.{name}.mean" for name in ("E1", "E2", "G12", "G13", "G23")],
    )
    drivers = [
        {"input": f"ply_angle_error[{i}]", "share": 0.2, "share_error": 0.01, "side": "either"} for i in range(5)
    ]
    details = {
        "design_goal": "minimise mass",
        "meets_target": True,
        "objective": 1.0,
        "design_targets": {"": 0.1},
        "design_variables": [{"variable": key, "value": "1", "low": "1", "high": "2"} for key in keys],
        "drivers": drivers,
        "typical_failure_from": "a sample",
    }
    record.result = replace(record.result, details=record.result.details | details, warnings=("A caution.",))
    (tmp_path / "design.html").write_text(page_of({"design.h5": record}))
    page = opened(browser, tmp_path / "design.html", width=round((210 - 2 * 16) * PIXELS_A_MM))
    page.emulate_media(media="print")
    assert page.locator(".first").bounding_box()["height"] < (297 - 14 - 16) * PIXELS_A_MM
    page.locator(".first").evaluate("first => first.classList.remove('dense')")
    assert page.locator(".first").bounding_box()["height"] > (297 - 14 - 16) * PIXELS_A_MM


def test_a_failed_runs_page_says_so_and_keeps_the_users_text_as_text(browser, runs):
    cli("report", "failed.h5", cwd=runs)
    page = opened(browser, runs / "failed.html")
    assert "no estimate yet" in page.locator(".answer").inner_text()
    assert "NOT CONVERGED" in page.locator(".state").inner_text()
    assert HOSTILE in page.locator(".warnings").inner_text()


def test_a_title_and_the_name_of_an_output_stay_text(browser, tmp_path):
    def function(level, x, y):
        return {HOSTILE: x + y}

    quantities = {"p": below(-2.0) | {"output": HOSTILE}, "m": {"type": "mean", "output": HOSTILE, "abs_tol": 0.1}}
    study = study_of(function, method={"type": "mc", "rel_tol": 0.2}) | {"title": HOSTILE}
    del study["quantity"]
    result = run(study | {"quantities": quantities}, tmp_path / "run.h5")
    (tmp_path / "run.html").write_text(page_of({"run.h5": read_record(tmp_path / "run.h5")}))
    page = opened(browser, tmp_path / "run.html")
    assert page.locator("h1").inner_text() == HOSTILE
    assert f"that the {HOSTILE} is below -2?" in page.locator(".answers").inner_text()
    assert page.locator(".bar").count() == 2
    assert str(result).startswith(HOSTILE)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_run_file_has_its_question_and_its_inputs(version):
    html = page_of({"old.h5": read_record(ROOT / "tests" / "fixtures" / f"format-{version}.h5")})
    assert all(words in html for words in ('class="question"', "Inputs that scatter", "hpcmlmc run study.toml"))


def test_several_runs_are_compared(browser, runs):
    cli("report", "weighted.h5", "short <b>$^$.h5", "failed.h5", cwd=runs)
    page = opened(browser, runs / "comparison.html")
    assert page.locator("h1").first.inner_text() == "3 runs compared"
    assert page.locator("table").first.locator("td:nth-child(5)").all_inner_texts() == ["yes", "NO", "NO"]
    assert "method.max_samples" in page.locator("table").nth(1).inner_text()
    assert page.locator("article").count() == 3


def test_a_page_never_replaces_a_run_file(runs):
    assert "must end in .html" in cli("report", "mean.h5", "--out", "mean.h5", cwd=runs, status=2).stderr


@pytest.mark.parametrize(("kind", "magic"), [("pdf", b"%PDF"), ("png", b"\x89PNG")])
def test_export_keeps_every_digit(kind, magic, runs):
    cli("export", "mean.h5", "--out", kind, "--figures", kind, cwd=runs)
    result = hpcmlmc.load(runs / "mean.h5")
    with (runs / kind / "levels.csv").open(newline="") as file:
        assert [float(row["mean"]) for row in csv.DictReader(file)] == [row.mean for row in result.levels]
    assert json.loads((runs / kind / "result.json").read_text())["estimate"] == result.estimate
    assert [path.read_bytes()[:4] for path in (runs / kind).glob(f"*.{kind}")] == [magic] * 5


def test_text_stays_text_in_csv_and_numbers_stay_numbers():
    row = {"a": "=1+1", "b": " @SUM(A1)", "c": "-2+3", "d": -2.5, "e": 'say "é",\nthen', "f": float("nan")}
    _, cells = csv.reader(to_csv([row]).decode("utf-8-sig").splitlines(keepends=True))
    assert cells == ["'=1+1", "' @SUM(A1)", "'-2+3", "-2.5", 'say "é",\nthen', ""]


def test_a_sweep_and_a_distribution_are_plotted_and_exported(browser, tmp_path):
    study = write_study(tmp_path, "def f(level, x, y): return np.exp(x / 4)", quantity={"type": "cdf", "weibull": True})
    cli("run", study, "--sweep", "model.inputs.x.std=1,0.5", cwd=tmp_path)
    for path, table, rows, caption in (
        ("study.h5", "sweep", 2, "Each point is one run"),
        ("study.sweep/1.h5", "cdf", 37, "The band"),
    ):
        cli("report", path, "--out", "page.html", cwd=tmp_path)
        assert opened(browser, tmp_path / "page.html").locator(f"img[alt^='{caption}']").count() == 1
        cli("export", path, "--out", table, "--figures", "none", cwd=tmp_path)
        assert len((tmp_path / table / f"{table}.csv").read_text().splitlines()) == rows + 1


def test_a_run_file_with_a_models_maps_in_the_short_form_is_drawn():
    record = Record({}, {}, {}, artifacts={"model": {"titles": ["Mode"], "size": [3, 1], "values": [[[0, 1], [2, 3]]]}})
    assert pictures.draw(record, "model")["model"].figure.axes[0].get_title(loc="center") == "Mode"
