"""Training recipes, losses and data sets; pruning and distillation."""

from .pretrainer import PretrainReport, pretrain
from .recipe import Recipe
from .shrinker import ShrinkReport, shrink
from .splits import Split
from .trainer import TrainReport, train

__all__ = [
    "PretrainReport",
    "Recipe",
    "ShrinkReport",
    "Split",
    "TrainReport",
    "pretrain",
    "shrink",
    "train",
]
