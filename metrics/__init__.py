"""Accuracy measures."""

from .evaluation import evaluate
from .image_quality import ImageQuality, image_quality
from .instances import evaluate_instances
from .semantic import Scores, score

__all__ = ["ImageQuality", "Scores", "evaluate", "evaluate_instances", "image_quality", "score"]
