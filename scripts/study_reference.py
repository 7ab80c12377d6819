"""Print the key reference from the schema: `python scripts/study_reference.py > docs/reference/keys.md`."""

import ast
import inspect
import itertools
import textwrap
import typing

from hpcmlmc._schema import Config
from hpcmlmc._toml import toml_value
from hpcmlmc.methods.quantities import Condition, Quantity
from hpcmlmc.models.shells.config import ShellConfig
from hpcmlmc.runtime.solver_errors import SolverErrorPolicy
from hpcmlmc.sampling.distributions import DISTRIBUTIONS, Distribution
from hpcmlmc.sampling.distributions.base import Fittable, Truncatable
from hpcmlmc.sampling.distributions.bounded import Bounded
from hpcmlmc.sampling.fields.correlation import Correlation
from hpcmlmc.sampling.numbers import Physical
from hpcmlmc.study import catalogue
from hpcmlmc.study.config import StudyConfig
from hpcmlmc.study.design.config import DesignConfig

INTRODUCTION = """# Key reference

`scripts/study_reference.py` generates this page from the schema. [Study files](study-files.md) explains units, paths
and limits. A key marked † may be a distribution, and its bare number is in the unit shown."""


def descriptions(table):
    """Read the string after each key's declaration."""
    found = {}
    for owner in reversed(table.__mro__):
        if issubclass(owner, Config):
            for key, text in itertools.pairwise(ast.parse(textwrap.dedent(inspect.getsource(owner))).body[0].body):
                if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr):
                    found[key.target.id] = " ".join(text.value.value.split())
    return found


def parts(annotation):
    """Yield a type annotation, and all those inside it."""
    yield annotation
    for inner in typing.get_args(annotation):
        yield from parts(inner)


def declared(table, name):
    """Find the class that declares a key."""
    return next(owner for owner in table.__mro__ if name in inspect.get_annotations(owner))


def rows(table, names, prefix=""):
    """Yield the reference's row for each of these keys."""
    texts = descriptions(table)
    for name in names:
        field = table.model_fields[name]
        everything = [*parts(field.annotation), *field.metadata]
        physical = next((item.func for item in everything if isinstance(getattr(item, "func", None), Physical)), None)
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        shown = f"`{toml_value(default)}`" if default not in (None, {}, []) and not isinstance(default, Config) else ""
        key = f"`{prefix}{name}`" + (f" † {physical.unit or ''}".rstrip() if physical else "")
        yield f"| {key} | {'required' if field.is_required() else shown} | {texts[name].replace('|', '&#124;')} |"
        inner = next((kind for kind in everything[:2] if isinstance(kind, type) and issubclass(kind, Config)), None)
        if inner and not physical:
            yield from rows(inner, inner.model_fields, f"{prefix}{name}.")
        named = next((typing.get_args(kind)[1] for kind in everything[:2] if typing.get_origin(kind) is dict), None)
        if isinstance(named, type) and issubclass(named, Config):
            yield from rows(named, named.model_fields, f"{prefix}{name}.NAME.")


def key_table(table, names):
    """Write the table of these keys."""
    return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows(table, names)])


def section(title, table, names):
    """Write a heading, the class's docstring and the table of its keys."""
    about = " ".join((table.__doc__ or "").split())
    return "\n\n".join(filter(None, [title, about, key_table(table, names) if names else ""]))


def sections(tables, tag, omitted=()):
    """Yield a section for each choice of the key `tag`."""
    for table in tables:
        name = table.model_fields[tag].default
        keys = [key for key in table.model_fields if key not in (tag, *omitted)]
        yield section(f'### `{tag} = "{name}"`', table, keys)


def models():
    """Yield the models' sections. The keys that all shells share are listed once, before the first shell."""
    shells = [model for model in catalogue.MODELS if issubclass(model, ShellConfig)]
    inherited = [key for key in ShellConfig.model_fields if key != "type"]
    shared = [key for key in inherited if len({tuple(rows(shell, [key])) for shell in shells}) == 1]
    for model in catalogue.MODELS:
        if model is shells[0]:
            names = ", ".join(f"`{shell.model_fields['type'].default}`" for shell in shells)
            yield f"### Keys of {names}\n\n{key_table(model, shared)}"
        yield from sections([model], "type", omitted=shared if model in shells else ())


def is_own(method, key):
    """Say whether no other method has this key from the same declaration."""
    return sum(issubclass(other, declared(method, key)) for other in catalogue.METHODS) == 1


def methods():
    """Yield the methods' sections. The keys that methods share are listed once."""
    own = {m: [key for key in m.model_fields if key != "type" and is_own(m, key)] for m in catalogue.METHODS}
    bases = dict.fromkeys(declared(m, key) for m in own for key in m.model_fields if key not in ("type", *own[m]))
    users = {
        base: ", ".join(f"`{m.model_fields['type'].default}`" for m in own if issubclass(m, base)) for base in bases
    }
    for names, group in itertools.groupby(bases, users.get):
        shared = list(group)
        yield section(
            f"### Keys of {names}",
            shared[-1],
            [k for k in shared[-1].model_fields if k != "type" and declared(shared[-1], k) in shared],
        )
    for method, keys in own.items():
        yield section(f'### `type = "{method.model_fields["type"].default}"`', method, keys)


def distributions():
    """The keys that many distributions share are listed once."""
    shared = {
        Distribution: ["size"],
        Truncatable: ["low", "high"],
        Bounded: ["truncate_low", "truncate_high"],
        Fittable: ["data", "column", "unit", "decimal"],
    }
    for base, keys in shared.items():
        names = ", ".join(f"`{kind.model_fields['dist'].default}`" for kind in DISTRIBUTIONS if issubclass(kind, base))
        yield f"### Keys of {'any distribution' if base is Distribution else names}\n\n{key_table(base, keys)}"
    for kind in DISTRIBUTIONS:
        omitted = [key for base, keys in shared.items() if issubclass(kind, base) for key in keys]
        yield from sections([kind], "dist", ["correlation", *omitted])


def reference():
    """Write the whole page."""
    pieces = [
        INTRODUCTION,
        section("## The top level", StudyConfig, ["title", "seed"]),
        "## `[model]`",
        *models(),
        "## `[quantity]`, or each `[quantities.NAME]`",
        f"### Keys of every quantity\n\n{key_table(Quantity, Quantity.model_fields)}",
        *sections(catalogue.QUANTITIES, "type", omitted=Quantity.model_fields),
        section("### A condition in `any` or `all`", Condition, list(Condition.model_fields)),
        "## `[method]`",
        'With no `type`, or `type = "auto"`, the study [chooses its method](../guides/choosing.md).',
        *methods(),
        section("## `[failures]`", SolverErrorPolicy, list(SolverErrorPolicy.model_fields)),
        section("## `[design]`", DesignConfig, list(DesignConfig.model_fields)),
        "## Distributions",
        *distributions(),
        section("### The `correlation` of any distribution", Correlation, list(Correlation.model_fields)),
    ]
    return "\n\n".join(pieces)


if __name__ == "__main__":
    print(reference())
