"""Accuracy measures."""

from .evaluation import evaluate
from .image_quality import ImageQuality, image_quality
from .semantic import Scores, score

__all__ = ["ImageQuality", "Scores", "evaluate", "image_quality", "score"]
