"""Training recipes, losses and data sets; pruning and distillation."""

from .comparison import compare
from .embedding import Embeddings, embed, export_embedding
from .perceptual import PerceptualLoss
from .pretrainer import PretrainReport, pretrain
from .recipe import Recipe
from .shrinker import ShrinkReport, shrink
from .splits import Split
from .trainer import TrainReport, train

__all__ = [
    "Embeddings",
    "PerceptualLoss",
    "PretrainReport",
    "Recipe",
    "ShrinkReport",
    "Split",
    "TrainReport",
    "compare",
    "embed",
    "export_embedding",
    "pretrain",
    "shrink",
    "train",
]
