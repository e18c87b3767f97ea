"""PyTorch networks and checkpoint import."""

from .checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from .unet import UNetM, Widths

__all__ = ["Checkpoint", "UNetM", "Widths", "load_checkpoint", "save_checkpoint"]
