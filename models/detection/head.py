"""What the rest of Swath needs to know of a kind of head."""

from torch import nn

from ...formats.model.detector import Rules


class Head(nn.Module):
    """The base of the heads, each of which is made from the class count and the design.

    Its call takes the five levels, the padded size and the image's far corner, and returns
    `Detections`. The attributes here are those of an R-CNN.
    """

    rules: Rules
    logits_key = "head.box.0.logits.bias"
    """The weight in a checkpoint that has one value for each class."""
    has_background = True
    """Whether that weight has one more, for no object."""
    pools_boxes = True
    divides_window = False
    """Whether it learns where in a window to look, and so should fly at the size of its crops."""
    pads_windows = False
    """Whether the padding counts in that, so that a short window must be padded as in flight."""
