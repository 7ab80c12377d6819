"""This module gives the independent inputs of any model, as columns of its standard normals."""

from collections.abc import Mapping, Sequence

import numpy as np

from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.sampling.groups import Groups, grouped, unnamed_entries


def input_groups(
    model: Model, level: int, groups: Mapping[str, Sequence[str]] | None = None, separate: Sequence[str] = ()
) -> Groups:
    """Return the columns of a level's normals behind each input. The names and their order are the same on all levels.

    A random field is one input, and so are correlated inputs. So is a list, such as one draw per ply, unless it is the
    model's only input or `separate` names it. Unnamed normals are `normal[i]`. An input may have no column on a coarse
    level. `groups` names sets of inputs that count as one. Raises `BadKey` against "groups" or "separate".
    """
    if (inputs := capabilities_of(model).inputs) is None:
        dimensions = (model.dimension(each) for each in (0, level, model.max_level))
        return grouped(unnamed_entries(*dimensions), (), groups, separate)
    labels, matrix = inputs.normal_correlations()
    correlated = [(labels[i], labels[j]) for i, j in np.argwhere(np.triu(matrix, 1))]
    return grouped(inputs.columns(level), correlated, groups, separate)
