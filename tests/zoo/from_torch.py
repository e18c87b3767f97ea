"""transformers, timm, segmentation_models_pytorch and MONAI, by both of PyTorch's exporters.

A name that ends in `-dynamo` is written by the line in docs/your-model.md, for one tile. One that
ends in `-script` is written by the TorchScript exporter, with a free batch and size.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import segmentation_models_pytorch as smp
import timm
import torch
import transformers
from monai.networks import nets
from scipy.signal import savgol_coeffs
from torch import nn
from torch.nn import functional
from zoo_scene import (
    BANDS,
    CLASSES,
    TILE,
    crops,
    in_tiles,
    normalised,
)

RESNET = {"channels": (4, 4, 8, 8), "stem_width": 4}
CONVNEXT = {"depths": (1, 1, 1, 1), "dims": (8, 8, 8, 8)}
FIVE = {"decoder_channels": (8, 8, 8, 8, 8)}


def of_smp(kind, encoder="test_resnet", **options):
    options |= RESNET if "resnet" in encoder else CONVNEXT
    return kind(
        f"tu-{encoder}", encoder_weights=None, in_channels=BANDS, classes=CLASSES, **options
    )


class TimmFeatures(nn.Module):
    """The usual home-made head: every level enlarged to the input's size, and summed."""

    def __init__(self, name, **options):
        super().__init__()
        self.body = timm.create_model(name, features_only=True, in_chans=BANDS, **options)
        widths = self.body.feature_info.channels()
        self.heads = nn.ModuleList(nn.Conv2d(width, CLASSES, 1) for width in widths)

    def forward(self, x):
        levels = zip(self.heads, self.body(x), strict=True)
        return sum(enlarged(head(level), x.shape[2:]) for head, level in levels)


class Chemometrics(nn.Module):
    """A Savitzky-Golay derivative and the standard normal variate, ahead of a small MLP."""

    def __init__(self):
        super().__init__()
        taps = savgol_coeffs(5, 2, deriv=1, use="dot")
        self.register_buffer("taps", torch.tensor(taps, dtype=torch.float32)[None, None])
        self.head = nn.Sequential(nn.Linear(BANDS, 16), nn.ReLU(), nn.Linear(16, CLASSES))

    def forward(self, x):
        x = functional.conv1d(functional.pad(x[:, None], (2, 2), "replicate"), self.taps)[:, 0]
        return self.head((x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True))


def of_transformers(kind, **options):
    config = getattr(transformers, f"{kind}Config")(num_labels=CLASSES, **options)
    return getattr(transformers, f"{kind}ForSemanticSegmentation")(config)


def segformer():
    narrow = {"depths": [1] * 4, "hidden_sizes": [8] * 4, "num_attention_heads": [1, 2, 2, 2]}
    narrow |= {"mlp_ratios": [2] * 4, "decoder_hidden_size": 8}
    return of_transformers("Segformer", num_channels=BANDS, **narrow)


def upernet():
    stages = [f"stage{k + 1}" for k in range(4)]
    backbone = transformers.ConvNextConfig(
        num_channels=BANDS, hidden_sizes=[8] * 4, depths=[1] * 4, out_features=stages
    )
    narrow = {"hidden_size": 8, "pool_scales": [1, 2], "use_auxiliary_head": False}
    return of_transformers("UperNet", backbone_config=backbone, **narrow)


def of_monai(kind, **options):
    return kind(spatial_dims=2, in_channels=BANDS, out_channels=CLASSES, **options)


STAGES = {"channels": (8, 8, 8), "strides": (2, 2)}
BOTH, DYNAMO, SCRIPT = ("dynamo", "script"), ("dynamo",), ("script",)
MODELS = {
    "transformers-segformer": (segformer, BOTH),
    "transformers-upernet": (upernet, DYNAMO),
    "timm-resnet-d": (partial(TimmFeatures, "resnet10t", **RESNET), BOTH),
    "timm-convnext": (partial(TimmFeatures, "convnext_atto", conv_mlp=False, **CONVNEXT), BOTH),
    "timm-mobilenet-same": (
        partial(TimmFeatures, "tf_mobilenetv3_small_minimal_100", out_indices=(0, 1, 2)),
        BOTH,
    ),
    "timm-efficientnet": (partial(TimmFeatures, "test_efficientnet", out_indices=(0, 1)), SCRIPT),
    "smp-unet": (partial(of_smp, smp.Unet, **FIVE), BOTH),
    "smp-unet-convnext": (partial(of_smp, smp.Unet, "convnext_atto", **FIVE), BOTH),
    "smp-unet-scse": (
        partial(of_smp, smp.Unet, decoder_attention_type="scse", decoder_channels=[16] * 5),
        DYNAMO,
    ),
    "smp-unet-plus-plus": (partial(of_smp, smp.UnetPlusPlus, **FIVE), SCRIPT),
    "smp-linknet": (partial(of_smp, smp.Linknet), DYNAMO),
    "smp-pspnet": (partial(of_smp, smp.PSPNet, psp_out_channels=8), DYNAMO),
    "smp-deeplab": (
        partial(of_smp, smp.DeepLabV3Plus, decoder_channels=8, decoder_atrous_rates=(1, 2, 3)),
        BOTH,
    ),
    "smp-segformer": (partial(of_smp, smp.Segformer, decoder_segmentation_channels=8), BOTH),
    "monai-unet": (partial(of_monai, nets.UNet, num_res_units=2, **STAGES), BOTH),
    "monai-unet-batch-norm": (partial(of_monai, nets.UNet, norm="batch", **STAGES), DYNAMO),
    "monai-basic-unet": (partial(of_monai, nets.BasicUNet, features=[6] * 6, norm="batch"), BOTH),
    "monai-attention-unet": (partial(of_monai, nets.AttentionUnet, **STAGES), SCRIPT),
    "monai-segresnet": (
        partial(of_monai, nets.SegResNet, blocks_down=(1, 1), blocks_up=(1,)),
        BOTH,
    ),
    "torch-savitzky-golay-snv": (Chemometrics, BOTH),
}


def enlarged(scores, size):
    return functional.interpolate(scores, size, mode="bilinear")


def scores_of(model, images):
    """Take images with their bands last. Small scores are enlarged, as transformers advises."""
    if isinstance(model, Chemometrics):
        return (
            model(torch.tensor(images).reshape(-1, BANDS))
            .reshape(*images.shape[:3], -1)
            .permute(0, 3, 1, 2)
        )
    result = model(torch.tensor(images).permute(0, 3, 1, 2))
    return enlarged(getattr(result, "logits", result), images.shape[1:3])


def trained(make):
    """Return the model, and its answers."""
    torch.manual_seed(0)
    model, random = make(), np.random.RandomState(0)
    optimiser = torch.optim.Adam(model.parameters(), 0.005)
    for _ in range(150):
        values, labels = crops(random, 3)
        optimiser.zero_grad()
        functional.cross_entropy(scores_of(model, values), torch.tensor(labels)).backward()
        optimiser.step()
    model.eval().requires_grad_(False)

    def classify(image):
        return scores_of(model, image[None])[0].argmax(0).numpy()

    if isinstance(model, Chemometrics):
        return model, {"pixels": classify(normalised())}
    return model, {"tiles": in_tiles(classify), "whole": classify(normalised())}


def exported(model, exporter, name):
    example = torch.rand((1, BANDS) if isinstance(model, Chemometrics) else (1, BANDS, TILE, TILE))
    options = {"verbose": False}
    if exporter == "script":
        free = {0: "batch_size", 2: "height", 3: "width"} if example.dim() == 4 else {0: "n"}
        if name.startswith("transformers"):  # Its ONNX configurations leave the bands free too.
            free[1] = "num_channels"
        options |= {"dynamo": False, "input_names": ["x"], "dynamic_axes": {"x": free}}
    with tempfile.TemporaryDirectory() as folder:
        torch.onnx.export(model, (example,), path := Path(folder, "model.onnx"), **options)
        return onnx.load(path)


def entries(wanted):
    torch.set_num_threads(1)
    for name, (make, exporters) in MODELS.items():
        if wanted(name):
            model, answers = trained(make)
            for exporter in exporters:
                yield f"{name}-{exporter}", exported(model, exporter, name), answers
