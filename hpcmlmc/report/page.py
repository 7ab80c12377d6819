"""A run, or several, as one HTML page that needs no other file and runs no script."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib import resources
from typing import Any

from hpcmlmc import _format as fmt
from hpcmlmc._toml import to_toml, toml_value
from hpcmlmc.report import design, drivers, facts, figures, first_page, inputs, pictures
from hpcmlmc.report.comparing import compare
from hpcmlmc.report.elements import fact_list, figure, grid, note, noted_table, section
from hpcmlmc.report.first_page import Drawn, Parts
from hpcmlmc.report.labels import OF_THE_ANSWER
from hpcmlmc.report.markup import Markup, tag
from hpcmlmc.report.repeating import how_to_repeat
from hpcmlmc.report.tables import detail_tables, levels_table
from hpcmlmc.runtime.storage.record import Record

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _part(title: str, *parts: str | None) -> Markup | None:
    return tag("div", tag("h2", title), *parts, class_="part") if any(parts) else None


def _segments_table(record: Record) -> Markup:
    rows = [
        [
            segment["started"].replace("T", " ").replace("+00:00", " UTC"),
            f"{segment['workers']:,} {segment['runtime'].replace('mpi', 'MPI')}",
            fmt.duration(segment["wall_seconds"]),
            fmt.duration(segment["cpu_seconds"]),
            f"{min(segment['busy_seconds'] / max(segment['workers'] * segment['wall_seconds'], 1e-9), 1):.0%}",
        ]
        for segment in record.segments
    ]
    return grid(["Started", "Workers", "Wall time", "CPU time", "Workers busy"], rows)


def _pictures(record: Record, drawn: Drawn, *owners: str, but: str | None = None) -> Parts:
    names = (picture["name"] for owner in owners for picture in pictures.listed(record, owner))
    return [figure(drawn[name]) for name in names if name != but]


def _inputs(record: Record) -> Markup | None:
    fixed = [tag("div", tag("span", key), text) for key, text in inputs.fixed_values(record)]
    assumed: list[str] = next(
        (each.assumptions for each in facts.every_result(record.result) if "assumptions" in each.details), []
    )
    return _part(
        "Inputs",
        noted_table(first_page.with_meanings(record, inputs.random_table(record)), is_titled=True),
        *([tag("h3", "Fixed values and settings"), tag("div", *fixed, class_="fixed")] if fixed else []),
        *([tag("h3", "What was assumed"), tag("ul", *(tag("li", text) for text in assumed))] if assumed else []),
    )


def _more_of_the_answer(record: Record, drawn: Drawn) -> Parts:
    tables = detail_tables(record.result)
    further = [table for key, table in tables.items() if key in OF_THE_ANSWER and key not in first_page.TABLES]
    return [
        noted_table(first_page.with_meanings(record, drivers.typical_table(record.result)), is_titled=True),
        *_pictures(record, drawn, "failure"),
        figure(drawn.get("cdf")),
        *(noted_table(table, is_titled=True) for table in further),
        *([tag("h3", "Distribution of the output"), figure(drawn["distribution"])] if "distribution" in drawn else []),
    ]


def _numerics(record: Record, drawn: Drawn) -> Parts:
    result = record.result
    tables = [table for key, table in detail_tables(result).items() if key not in OF_THE_ANSWER]
    own, sources = _pictures(record, drawn, *pictures.of_methods(record)), drivers.sources(result)
    return [
        section("Error budget", fact_list(facts.errors(result)), figure(drawn.get("error-budget"))),
        section("Levels", noted_table(levels_table(result)) if result.levels else None, figure(drawn.get("levels"))),
        section("Convergence history", figure(drawn.get("history"))),
        section("Samples behind what drives the answer", tag("p", sources) if sources else None),
        section("Details of the method", *own, *(noted_table(table, is_titled=True) for table in tables)),
    ]


def _repeating(record: Record) -> Markup | None:
    how = "With the same files, libraries and type of machine, any number of ranks gives the same digits."
    if len(record.identity.get("sources", ())) or "digest" in record.artifacts.get("origin", {}):
        how += " A digest is the SHA-256 of a file, and for test data a hash of their values."
    study = (
        "This is the study with every default filled in. Saved beside any files that it names, it can be run as it is."
    )
    if design.is_design(record.result):
        study = "This is the study at the design found, with every default filled in. The command above repeats the "
        study += "search. A plain run of this study checks the design once more, with other samples."
    return _part(
        "To repeat this run", fact_list(how_to_repeat(record)), note(how), tag("p", study),
        tag("pre", to_toml(record.study)),
    )  # fmt: skip


def _article(name: str, record: Record) -> Markup:
    """Lay one run out: the first page, the inputs, the rest of the answer, the numerics, and how to repeat it."""
    result, shared = record.result, figures.of_run(record)
    answers: Parts = []
    numerics: Parts = []
    own: Drawn = {}
    for quantity, part in record.by_quantity().items():
        drawn = figures.of_quantity(part)
        if quantity:
            front = [
                *first_page.the_answer(part),
                figure(drawn.get("sweep")),
                first_page.what_drives(part, drawn),
            ]
            answers.append(_part(f"The quantity {quantity}", *front, *_more_of_the_answer(part, drawn)))
            details = fact_list(facts.details(part.result, part="numerics"))
            numerics.append(_part(f"Numerics of {quantity}", details, *_numerics(part, drawn)))
        else:
            own = drawn
            answers.append(_part("More of the answer", *_more_of_the_answer(part, drawn)))
    use = section("Worker use", _segments_table(record) if record.segments else None, figure(shared.get("workers")))
    others = _pictures(record, shared, "model", but=first_page.picture_name(record, shared))
    whole = _numerics(replace(record, artifacts={}) if "quantities" in record.study else record, own)
    return tag(
        "article",
        first_page.first_page(name, record, {**own, **shared}),
        _inputs(record),
        *answers,
        _part("More of the structure", *others),
        _part("Numerics", fact_list(facts.method_and_costs(result)), *whole, use),
        *numerics,
        _repeating(record),
    )


def _keys(data: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in data.items():
        if isinstance(value, Mapping):
            yield from _keys(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", toml_value(value)


def _comparison(runs: Mapping[str, Record]) -> Markup:
    records = {
        f"{name}: {quantity}" if quantity else name: part
        for name, record in runs.items()
        for quantity, part in record.by_quantity().items()
    }
    rows = [
        [
            name,
            result.quantity,
            "a sweep" if "sweep" in result.details else fmt.number(result.estimate, result.rmse),
            facts.interval(result),
            "yes" if result.converged else "NO",
            result.method,
            fmt.duration(result.cpu_seconds),
        ]
        for name, result in ((name, record.result) for name, record in records.items())
    ]
    studies = [dict(_keys(record.study)) for record in runs.values()]
    keys = dict.fromkeys(key for study in studies for key in study)
    differing = [
        [key, *(study.get(key, "-") for study in studies)] for key in keys if len({s.get(key) for s in studies}) > 1
    ]
    return tag(
        "section",
        tag("h1", f"{len(runs)} runs compared"),
        grid(["Run", "Quantity", "Estimate", "95% interval", "Converged", "Method", "CPU time"], rows, "columns"),
        figure(compare(records)),
        section(
            "How their studies differ",
            grid(["Key", *runs], differing, "columns") if differing else tag("p", "They do not."),
        ),
    )


def page(records: Mapping[str, Record]) -> str:
    """Make the page for runs by name. Several runs are compared at its top."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        Markup('<meta name="generator" content="hpcmlmc"><meta name="viewport" content="width=device-width">'),
        tag("title", f"hpcmlmc: {', '.join(records)}"),
        tag("style", Markup(resources.files("hpcmlmc.report").joinpath("style.css").read_text(encoding="utf-8"))),
    )
    parts = [_comparison(records) if len(records) > 1 else None, *(_article(*item) for item in records.items())]
    return f"<!doctype html>\n{tag('html', head, tag('body', *parts), lang='en')}\n"
