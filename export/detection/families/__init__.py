"""One module for each family of detectors. Each has a subclass of `Family`, as `FAMILY`."""

import importlib

from ....formats.model.detector import Rules
from ..family import Family


def family_of(rules: Rules) -> type[Family]:
    family: type[Family] = importlib.import_module(f".{rules.family}", __name__).FAMILY
    return family
