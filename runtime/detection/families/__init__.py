"""One module for each family of detectors. Each has a subclass of `StagedModel`, as `FAMILY`."""

import importlib

from ....formats.model.detector import Rules
from ....formats.model.folder import Graph, Model
from ..stages import StagedModel, detector_of


def family_of(rules: Rules) -> type[StagedModel]:
    family: type[StagedModel] = importlib.import_module(f".{rules.family}", __name__).FAMILY
    return family


def staged_model(model: Model, trunk: Graph, pyramid_side: int | None = None) -> StagedModel:
    """Describe a detector's stages. The arguments are the fields of `StagedModel`."""
    return family_of(detector_of(model).rules)(model, trunk, pyramid_side)
