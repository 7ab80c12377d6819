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
    Sensitivity,
    StandardDeviation,
    Variance,
)
from hpcmlmc.methods.separable.method import Separable
from hpcmlmc.methods.subset.method import Subset
from hpcmlmc.methods.surrogate.method import Surrogate
from hpcmlmc.models.beam.config import BeamConfig
from hpcmlmc.models.command.config import CommandConfig
from hpcmlmc.models.config import ModelConfig
from hpcmlmc.models.cosserat.config import CosseratConfig
from hpcmlmc.models.laminate.config import LaminateConfig
from hpcmlmc.models.panel.config import PanelConfig
from hpcmlmc.models.python import PythonConfig
from hpcmlmc.models.separable import SeparableConfig
from hpcmlmc.models.shells.config import CylinderConfig, FoldedPlateConfig, RoofConfig
from hpcmlmc.models.structure.config import StructureConfig
from hpcmlmc.models.umbridge import UmbridgeConfig
from hpcmlmc.models.user_class import ClassConfig

MODELS: tuple[type[ModelConfig], ...] = (
    StructureConfig,
    PanelConfig,
    CosseratConfig,
    LaminateConfig,
    SeparableConfig,
    FoldedPlateConfig,
    RoofConfig,
    CylinderConfig,
    BeamConfig,
    PythonConfig,
    CommandConfig,
    UmbridgeConfig,
    ClassConfig,
)
QUANTITIES: tuple[type[Quantity], ...] = (
    Mean,
    Probability,
    Variance,
    StandardDeviation,
    Quantile,
    ExpectedShortfall,
    Cdf,
    Sensitivity,
)
METHODS: tuple[type[Method], ...] = (Mc, Mlmc, MlmcSr, Importance, Subset, Form, Separable, ControlVariates, Surrogate)
