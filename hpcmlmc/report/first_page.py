"""A report's first printed page, which stands alone: the question, the answer, the structure, drivers and limits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hpcmlmc.report import answer, design, drivers, facts, inputs, pictures
from hpcmlmc.report.canvas import CaptionedFigure
from hpcmlmc.report.elements import fact_list, figure, grid, note, noted_table, section
from hpcmlmc.report.markup import Markup, tag
from hpcmlmc.report.tables import TextTable, detail_tables
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.storage.record import Record

Parts = list[Markup | None]
Drawn = Mapping[str, CaptionedFigure]

TABLES = ("design_variables", "conditions", "runs")
"""The details whose tables belong with the answer."""

_CONVERGED = "Converged: the calculation has reached the accuracy that was asked of it"
_LEVELS = "A level is one mesh or analysis of the structure. Level 0 is the coarsest, and each later one is finer."
_NAMED_DRIVERS, _NAMED_INPUTS = 2, 8  # for each of several quantities, and in a sentence. Judgements of what fits


def picture_name(record: Record, drawn: Drawn) -> str | None:
    """Choose the one of the model's pictures that best shows the structure."""
    names = [picture["name"] for picture in pictures.listed(record, "model")]
    return next((name for name in ("structure", "layup", "model", *names) if name in drawn), None)


def _explained(record: Record, name: str) -> Markup:
    meaning = inputs.meaning(record, name)
    return tag("span", f"{meaning[0].upper()}{meaning[1:]} ", tag("small", name)) if meaning else tag("span", name)


def with_meanings(record: Record, table: TextTable | None) -> TextTable | None:
    """Say what each input is, in a table whose rows begin with an input's name."""
    return table and replace(table, rows=[[_explained(record, name), *rest] for name, *rest in table.rows])


def _bar(share: float, text: str) -> Markup:
    bar = tag("span", tag("span", style=f"width: {100 * min(share, 1.0):.1f}%"), class_="bar")
    return tag("span", bar, text, class_="share")


def _state(result: Result) -> Markup:
    state = facts.state(result)
    colour = result.state if state == facts.STATE_TEXTS[result.state] else "unchecked"
    return tag("p", _CONVERGED if colour == "converged" else state, class_=f"state {colour}")


def _variable(record: Record, key: str) -> str:
    """Say what a design's variable is. The study at the end of the report has its key."""
    name, parameter = design.parts_of(key)
    meaning = "" if design.is_threshold(key) else inputs.meaning(record, name)
    if not meaning:
        return design.variable_name(key).removeprefix("the ")
    return f"{meaning[0].upper()}{meaning[1:]}{parameter and f', its {parameter}'}"


def _the_design(record: Record, table: TextTable) -> Markup | None:
    rows = [[_variable(record, key), tag("strong", value), span] for key, value, span in table.rows]
    return noted_table(replace(table, rows=rows))


def the_answer(record: Record) -> Parts:
    """Show one quantity's question and answer."""
    result = record.result
    tables, is_design = detail_tables(result), design.is_design(result)
    is_single = not result.details.keys() & {"sweep", "results"}
    asked = answer.question(result)
    return [
        tag("p", asked, class_="question") if asked else None,
        tag("p", design.verdict(result), class_="answer") if is_design else None,
        _the_design(record, tables["design_variables"]) if "design_variables" in tables else None,
        tag("p", answer.in_words(result), class_="question" if is_design else "answer") if is_single else None,
        fact_list(answer.lines(result)),
        _state(result),
        *(noted_table(tables.get(key)) for key in TABLES[1:]),
    ]


def _why_unranked(result: Result) -> str:
    if "sweep" in result.details or not facts.is_probability(result):
        return "This study does not rank them."
    if result.state in ("converged", "short"):
        return "This run file does not say which of them drive failure."
    return "Which of them drive failure is found when the run finishes."


def what_drives(record: Record, drawn: Drawn) -> Markup | None:
    """Show what drives one quantity, or say why that is not known."""
    result, title = record.result, "What drives the answer"
    named = drivers.drivers_table(result, has_sources=False, words=lambda name: inputs.meaning(record, name) or name)
    if table := with_meanings(record, named):
        pairs = zip(drivers.leading(result), table.rows, strict=True)
        rows = [[name, _bar(row["share"], share), *rest] for row, (name, share, *rest) in pairs]
        return section(title, noted_table(replace(table, rows=rows)))
    if "indices" in drawn:
        return section(title, figure(drawn["indices"]))
    text, names = drivers.why_none(result), [row["input"] for row in inputs.random_inputs(record)]
    if not text and len(names) == 1:
        meaning = inputs.meaning(record, names[0])
        text = f"Only one input scatters: {names[0]}{f' ({meaning})' if meaning else ''}."
    elif not text and names:
        listed = ", ".join(names) if len(names) <= _NAMED_INPUTS else "the next page lists them"
        text = f"{len(names):,} inputs scatter: {listed}. {_why_unranked(result)}"
    return section(title, tag("p", text) if text else None)


def _of_each(results: Mapping[str, Result]) -> Markup:
    rows = []
    for name, each in results.items():
        lines = [f"{label}: {text}" for label, text in answer.lines(each) if label.startswith(("95%", "Nominal"))]
        lines += [] if facts.state(each) == "converged" else [facts.state(each)]
        leading = drivers.leading(each)[:_NAMED_DRIVERS]
        rows.append(
            [
                tag("div", tag("strong", name), tag("div", answer.question(each))),
                tag("div", tag("strong", answer.in_words(each)), *(tag("div", tag("small", line)) for line in lines)),
                ", ".join(f"{row['input']} ({row['share']:.0%})" for row in leading) or "-",
            ]
        )
    return grid(["Question", "Answer", "Driven by"], rows, "columns answers")


def _bullets(texts: Sequence[str], kind: str = "") -> Markup | None:
    return tag("ul", *(tag("li", text) for text in texts), class_=kind) if texts else None


def _limits(record: Record) -> Parts:
    result = record.result
    left_out = answer.not_covered(result)
    if any(each.details.get("assumptions") for each in facts.every_result(result)):
        left_out.append("what was assumed in reading the structure's file, which is listed with the inputs")
    return [
        section("What the error does not cover", tag("p", answer.covered(result)), _bullets(left_out)),
        section("Warnings", _bullets(result.warnings, "warnings")),
    ]


def first_page(name: str, record: Record, drawn: Drawn) -> Markup:
    """Lay the page out. The picture takes the room that the text leaves."""
    result, title = record.result, record.study.get("title")
    date = record.segments[-1]["started"][:10] if record.segments else ""
    about, picture = inputs.structure(record), drawn.get(picture_name(record, drawn) or "")
    return tag(
        "div",
        tag("p", ", ".join(filter(None, [name, date and f"run on {date}"])), class_="name"),
        tag("h1", title or name.removesuffix(".h5")),
        _of_each(result.results) if "results" in result.details and not design.is_design(result) else None,
        *the_answer(record),
        _of_each(result.results) if "results" in result.details and design.is_design(result) else None,
        figure(drawn.get("sweep")),
        tag("h2", "The model" if inputs.is_users_own(record) else "The structure") if about or picture else None,
        tag("p", about) if about else None,
        figure(picture, "fills"),
        None if "quantities" in record.study else what_drives(record, drawn),
        *_limits(record),
        note(_LEVELS if any(row.level for each in facts.every_result(result) for row in each.levels) else ""),
        class_="first dense" if design.is_design(result) else "first",
    )
