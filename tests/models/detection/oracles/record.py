"""Records what torchvision and MMDetection detect. Run it in an environment that has them:

    python record.py torchvision     # or mmdetection, with 2.x or 3.x installed

MMCV need not be compiled: torchvision's NMS and RoIAlign then stand in for its own two.
"""

import importlib.machinery
import importlib.util
import json
import sys
import types
from pathlib import Path

import numpy as np
import torch
import torchvision

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[2] / "support"))
from detector_weights import picture, seeded_weights  # noqa: E402

NAMES = ("car", "roof", "boat")


def seed(model):
    layout = {key: list(value.shape) for key, value in model.state_dict().items()}
    model.load_state_dict({k: torch.tensor(v) for k, v in seeded_weights(layout).items()})
    model.eval()
    return layout


def save(name, about, boxes, scores, labels, masks):
    arrays = {"boxes": boxes, "scores": scores, "labels": labels, "masks": masks}
    arrays = {key: np.asarray(values) for key, values in arrays.items()}
    np.savez_compressed(HERE / f"{name}.npz", about=json.dumps(about).encode(), **arrays)
    print(name, len(boxes), "objects;", arrays["masks"].sum((1, 2)), arrays["scores"].round(3))


def record_torchvision():
    for name, proposals, most in (
        ("maskrcnn_resnet50_fpn", 100, 8),
        ("maskrcnn_resnet50_fpn_v2", 16, 4),
    ):
        config = {"min_size": 136, "max_size": 220, "box_detections_per_img": most}
        config["rpn_post_nms_top_n_test"] = proposals
        build = getattr(torchvision.models.detection, name)
        model = build(weights=None, weights_backbone=None, num_classes=4, **config)
        about = {"layout": seed(model), "config": config, "version": torchvision.__version__}
        (found,) = model([torch.tensor(picture()).permute(2, 0, 1) / 255])
        masks = found["masks"][:, 0] > 0.5
        save(name, about, found["boxes"], found["scores"], found["labels"] - 1, masks)


def stand_in_for_compiled_mmcv():
    def roi_align_forward(x, rois, out, *_, **k):
        settings = k["spatial_scale"], k["sampling_ratio"], k["aligned"]
        out.copy_(torchvision.ops.roi_align(x, rois, out.shape[2:], *settings))

    class Operators(types.ModuleType):
        def __getattr__(self, name):
            if name.startswith("__"):
                raise AttributeError(name)

    module = sys.modules["mmcv._ext"] = Operators("mmcv._ext")
    module.__spec__ = importlib.machinery.ModuleSpec("mmcv._ext", None)
    module.nms = lambda boxes, scores, iou_threshold, offset: torchvision.ops.nms(
        boxes, scores, iou_threshold
    )
    module.roi_align_forward = roi_align_forward


def shrunk(config):
    """A stock config with narrow heads, three classes and a small picture."""
    narrow = {"in_channels": 32, "out_channels": 32, "feat_channels": 32, "conv_out_channels": 32}
    narrow |= {"fc_out_channels": 64, "num_classes": len(NAMES)}
    if isinstance(config, list):
        return [shrunk(each) for each in config]
    if not isinstance(config, dict):
        return (220, 136) if config == (1333, 800) else config
    return {
        k: narrow[k] if k in narrow and isinstance(v, int) else shrunk(v) for k, v in config.items()
    }


def record_mmdetection():
    if not importlib.util.find_spec("mmcv._ext"):
        stand_in_for_compiled_mmcv()
    import mmdet
    from mmdet.apis import inference_detector, init_detector

    old = mmdet.__version__.startswith("2")
    config_type = importlib.import_module("mmcv" if old else "mmengine").Config
    cases = {
        "fpn": "mask_rcnn/mask-rcnn_r50_fpn_1x_coco.py",
        "pafpn": "mask_rcnn/mask-rcnn_r50_fpn_1x_coco.py",
        "cascade": "cascade_rcnn/cascade-mask-rcnn_r50_fpn_1x_coco.py",
        "scoring": "ms_rcnn/ms-rcnn_r50-caffe_fpn_1x_coco.py",
    }
    for name, file in list(cases.items())[: 2 if old else None]:
        stock = (
            Path(mmdet.__file__).parent / ".mim/configs" / (file.replace("-", "_") if old else file)
        )
        stock = config_type.fromfile(stock)._cfg_dict.to_dict()
        data = (
            {"data": {"test": stock["data"]["test"]}}
            if old
            else {k: stock[k] for k in ("test_dataloader", "default_scope")}
        )
        config = config_type(shrunk({"model": stock["model"]} | data))
        model = config.model
        model.train_cfg = model.backbone.init_cfg = None
        model.test_cfg.rpn.max_per_img, model.test_cfg.rcnn.max_per_img = 200, 12
        if name == "scoring":
            model.data_preprocessor.std = [57.0, 58.0, 59.0]
        else:
            model.backbone.depth, model.neck.in_channels = 18, [64, 128, 256, 512]
        if name == "pafpn":
            model.neck.type, model.rpn_head.anchor_generator.scales = "PAFPN", [4, 7]
            model.roi_head.bbox_head.bbox_coder.target_stds = [0.2, 0.15, 0.3, 0.25]
            # At the stock deviation many proposals score exactly 1, and their order is arbitrary.
            steps = config.data.test.pipeline[1].transforms if old else [model.data_preprocessor]
            next(step for step in steps if "std" in step).std = [400.0, 410.0, 420.0]
        text = config.pretty_text
        detector = init_detector(config, device="cpu")
        meta = (
            {"config": text, "CLASSES": NAMES}
            if old
            else {"cfg": text, "dataset_meta": {"classes": NAMES}}
        )
        about = {"layout": seed(detector), "meta": meta, "version": mmdet.__version__}
        # In floating point, so that its resizing does not round to bytes.
        found = inference_detector(detector, picture()[..., ::-1].astype(np.float32))
        if old:
            rows = np.concatenate(found[0])
            labels = np.repeat(range(len(NAMES)), [len(each) for each in found[0]])
            results = rows[:, :4], rows[:, 4], labels, [mask for each in found[1] for mask in each]
        else:
            found = found.pred_instances
            results = found.bboxes, found.scores, found.labels, found.masks
        save(f"mmdet{mmdet.__version__[0]}_{name}", about, *results)


if __name__ == "__main__":
    with torch.no_grad():
        {"torchvision": record_torchvision, "mmdetection": record_mmdetection}[sys.argv[1]]()
