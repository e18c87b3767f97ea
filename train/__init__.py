"""Training recipes, losses and data sets; pruning and distillation."""

from .shrinker import ShrinkReport, shrink
from .supervised import Recipe
from .trainer import TrainReport, train

__all__ = ["Recipe", "ShrinkReport", "TrainReport", "shrink", "train"]
