"""Every type of model, quantity and method that a study may name."""

from hpcmlmc.methods.control_variates.method import ControlVariates
from hpcmlmc.methods.form.method import Form
from hpcmlmc.methods.importance.method import Importance
from hpcmlmc.methods.multilevel.mc import Mc
from hpcmlmc.methods.multilevel.mlmc import Mlmc
from hpcmlmc.methods.multilevel.mlmc_sr import MlmcSr
from hpcmlmc.methods.options import Method
from hpcmlmc.methods.quantities import (
    Cdf,
    ExpectedShortfall,
    Mean,
    Probability,
    Quantile,
    Quantity,
    StandardDeviation,
    Variance,
)
from hpcmlmc.methods.separable.method import Separable
from hpcmlmc.methods.subset.method import Subset
from hpcmlmc.models.base import ModelTable
from hpcmlmc.models.beam.table import BeamTable
from hpcmlmc.models.command.table import CommandTable
from hpcmlmc.models.cosserat.table import CosseratTable
from hpcmlmc.models.laminate.table import LaminateTable
from hpcmlmc.models.own import OwnModel
from hpcmlmc.models.panel.table import PanelTable
from hpcmlmc.models.python import PythonTable
from hpcmlmc.models.separable import SeparableTable
from hpcmlmc.models.shells.tables import CylinderTable, FoldedPlateTable, RoofTable
from hpcmlmc.models.umbridge import UmbridgeTable

MODELS: tuple[type[ModelTable], ...] = (
    PanelTable,
    CosseratTable,
    LaminateTable,
    SeparableTable,
    FoldedPlateTable,
    RoofTable,
    CylinderTable,
    BeamTable,
    PythonTable,
    CommandTable,
    UmbridgeTable,
    OwnModel,
)
QUANTITIES: tuple[type[Quantity], ...] = (
    Mean,
    Probability,
    Variance,
    StandardDeviation,
    Quantile,
    ExpectedShortfall,
    Cdf,
)
METHODS: tuple[type[Method], ...] = (Mc, Mlmc, MlmcSr, Importance, Subset, Form, Separable, ControlVariates)
