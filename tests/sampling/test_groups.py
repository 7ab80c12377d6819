"""The inputs behind a model's normals. The truth is which drawn values change when a group's columns do."""

from types import SimpleNamespace

import numpy as np
import pytest

from hpcmlmc._schema import BadKey
from hpcmlmc.models.input_groups import input_groups
from hpcmlmc.models.python import PythonConfig, PythonModel
from hpcmlmc.sampling.streams import normals
from tests.harness import NORMAL

FIELD = NORMAL | {"correlation": {"kernel": "exponential", "length": 0.3}}
INPUTS = {"a": NORMAL, "u": FIELD, "fixed": 2.0, "t": NORMAL | {"size": 3}, "b": NORMAL, "v": FIELD, "c": NORMAL}


def model_of(inputs=INPUTS, correlated=("c", "b", "a")):
    copula = {"inputs": list(correlated), "matrix": [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]} if correlated else None
    keys = {"inputs": inputs, "copula": copula, "max_level": 2, "domain": {"size": [1.0], "cells": [4]}}
    return PythonModel(PythonConfig(function=lambda level, **inputs: 0, **keys))


def growing(first):
    return SimpleNamespace(max_level=2, dimension=lambda level: first + 2 * level)


@pytest.mark.parametrize("level", [0, 2])
def test_each_group_of_columns_changes_its_own_inputs_and_no_others(level):
    model = model_of()
    groups = input_groups(model, level)
    assert list(groups) == ["a + c", "b", "t", "u", "v"]
    assert sorted(np.concatenate(list(groups.values()))) == list(range(model.dimension(level)))
    base = normals(1, "base", 0, 2, model.dimension(level))
    for name, columns in groups.items():
        moved = base.copy()
        moved[:, columns] += 1
        before, after = model.inputs.draw(base, level), model.inputs.draw(moved, level)
        assert [key for key in before if (before[key] != after[key]).any()] == name.split(" + ")
    assert model.dimension(2) > model.dimension(0)


def test_users_group_and_separate_inputs():
    groups = input_groups(model_of(), 1, {"fields": ["u", "v"], "outer": ["t[0]", "t[2:]", "b"]})
    assert list(groups) == ["a + c", "outer", "rest of t", "fields"]
    assert groups["outer"].tolist() == [1, 3, 5]
    assert list(input_groups(model_of(), 0, separate=["t"])) == ["a + c", "b", "t[0]", "t[1]", "t[2]", "u", "v"]
    assert list(input_groups(model_of(correlated=("t[1]", "b", "a")), 0)) == ["a + t", "b", "c", "u", "v"]
    assert list(input_groups(model_of({"t": INPUTS["t"]}, ()), 0)) == ["t[0]", "t[1]", "t[2]"]


def test_unnamed_normals_have_the_same_names_on_every_level():
    coarse, fine = ({name: own.tolist() for name, own in input_groups(growing(2), n).items()} for n in (0, 2))
    assert coarse == {"normal[0]": [0], "normal[1]": [1], "normal[2:]": []}
    assert fine == coarse | {"normal[2:]": [2, 3, 4, 5]}
    assert input_groups(growing(3), 1, {"field": ["normal[1:]"]})["field"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("keys", "key", "message"),
    [
        ({"groups": {"g": ["bb"]}}, "groups.g", "no random input. Did you mean b?"),
        ({"groups": {"g": ["fixed"]}}, "groups.g", "no random input"),
        ({"groups": {"g": ["t[3]"]}}, "groups.g", "no random input"),
        ({"groups": {"g": []}}, "groups.g", "at least one"),
        ({"groups": {"g": ["t"], "h": ["t[1]"]}}, "groups.h", "in g too"),
        ({"groups": {"g": ["c", "b"]}}, "groups.g", "has c but not a"),
        ({"groups": {"b": ["u"]}}, "groups.b", "name of an input"),
        ({"separate": ["u"]}, "separate", "no list"),
    ],
)
def test_bad_groups_are_refused_by_their_key(keys, key, message):
    with pytest.raises(BadKey, match=message) as error:
        input_groups(model_of(), 0, **keys)
    assert error.value.key == key
