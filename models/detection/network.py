"""A whole detector: backbone, neck and head."""

from torch import Tensor, nn
from torch.nn import functional

from ...formats.model.detector import MULTIPLE
from .backbone import ResNet
from .design import Design
from .necks import Neck
from .rcnn import RCNN, Detections
from .refining.pointrend import PointRend
from .refining.queryinst import QueryInst
from .solo.head import Solo

HEADS: dict[str, type[RCNN | QueryInst | Solo]] = {
    "plain": RCNN,
    "scoring": RCNN,
    "cascade": RCNN,
    "pointrend": PointRend,
    "queryinst": QueryInst,
    "solo": Solo,
    "solov2": Solo,
}


class DetectorNetwork(nn.Module):
    def __init__(self, bands: int, classes: int, design: Design) -> None:
        super().__init__()
        self.bands, self.classes, self.design = bands, classes, design
        self.backbone = ResNet(bands, design)
        self.neck = Neck(self.backbone.widths, design)
        self.head = HEADS[design.head](classes, design)

    def pyramid(self, images: Tensor) -> list[Tensor]:
        """Return five levels for normalised `[batch, bands, H, W]`; 32 must divide H and W."""
        levels: list[Tensor] = self.neck(self.backbone(images))
        return levels

    def forward(self, image: Tensor, min_side: int = 0) -> Detections:
        """Find the objects in one normalised image `[1, bands, H, W]` of any size.

        Its sides are padded to at least `min_side`, as a flight pads a window that is not full.
        """
        height, width = image.shape[2:]
        corner = image.new_tensor([width, height])
        padded = [
            (max(side, min_side) + MULTIPLE - 1) // MULTIPLE * MULTIPLE for side in (height, width)
        ]
        if padded != [height, width]:
            image = functional.pad(image, [0, padded[1] - width, 0, padded[0] - height])
        found: Detections = self.head(self.pyramid(image), padded, corner)
        return found
