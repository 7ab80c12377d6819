"""Every type of model, quantity and method that a study may name."""

from hpcmlmc.methods.importance import Importance
from hpcmlmc.methods.mc import Mc
from hpcmlmc.methods.mlmc import Mlmc
from hpcmlmc.methods.mlmc_sr import MlmcSr
from hpcmlmc.methods.options import Method
from hpcmlmc.methods.quantities import Mean, Probability, Quantity
from hpcmlmc.models.base import ModelTable
from hpcmlmc.models.command.table import CommandTable
from hpcmlmc.models.own import OwnModel
from hpcmlmc.models.panel.table import PanelTable
from hpcmlmc.models.python import PythonTable
from hpcmlmc.models.umbridge import UmbridgeTable

MODELS: tuple[type[ModelTable], ...] = (PanelTable, PythonTable, CommandTable, UmbridgeTable, OwnModel)
QUANTITIES: tuple[type[Quantity], ...] = (Mean, Probability)
METHODS: tuple[type[Method], ...] = (Mc, Mlmc, MlmcSr, Importance)
