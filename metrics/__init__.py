"""Accuracy measures."""

from .evaluation import evaluate
from .semantic import Scores, score

__all__ = ["Scores", "evaluate", "score"]
