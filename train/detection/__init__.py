"""Training detectors on COCO annotations."""

from .trainer import DetectorRecipe, DetectorReport, train_detector

__all__ = ["DetectorRecipe", "DetectorReport", "train_detector"]
