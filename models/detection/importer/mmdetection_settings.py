"""Reads the settings that every kind of detector has in an MMDetection config."""

from collections.abc import Iterator
from typing import Any

from ....formats.model.detector import STRIDES
from ....formats.normalisation import Normalisation
from ..checkpoint import State
from .config_text import UNKNOWN, Config


def setting(config: Any, path: str, default: Any = None) -> Any:
    """Look up a dotted `path`, in which `a|b` takes whichever is there."""
    for step in path.split("."):
        key = next(
            (key for key in step.split("|") if isinstance(config, dict) and key in config), None
        )
        if key is None and config != UNKNOWN:
            return default
        config = config if key is None else config[key]
    if UNKNOWN in (config if isinstance(config, list) else [config]):
        raise ValueError(f"its config computes {path}")
    return default if config is None else config


def require_setting(config: Any, path: str, *allowed: Any) -> None:
    """Raise ValueError unless the setting is one of `allowed`, whose first is the default."""
    if (value := setting(config, path, allowed[0])) not in allowed:
        raise ValueError(f"its config sets {path} to {value!r}, and Swath has only {allowed[0]!r}")


def require_box_coder(head: Any) -> None:
    """Raise ValueError unless a head codes its boxes as plain deltas of centre and size."""
    require_setting(head, "bbox_coder.type", "DeltaXYWHBBoxCoder")
    require_setting(head, "bbox_coder.target_means", [0] * 4)
    require_setting(head, "bbox_coder.add_ctr_clamp", False)


def pooling(model: Config, ratio: int = 0) -> dict[str, Any]:
    """Read the RoI extractors' fields of `Rules`. `ratio` is the default sampling ratio."""
    bins, ways = {}, []
    for kind, field, usual in ("bbox", "box_bins", 7), ("mask", "mask_bins", 14):
        extractor = setting(model, f"roi_head.{kind}_roi_extractor")
        require_setting(extractor, "type", "SingleRoIExtractor")
        require_setting(extractor, "featmap_strides", list(STRIDES[:4]))
        require_setting(extractor, "roi_layer.type", "RoIAlign")
        require_setting(extractor, "roi_layer.pool_mode", "avg")
        bins[field] = setting(extractor, "roi_layer.output_size|out_size", usual)
        ways.append(
            {
                "sampling_ratio": setting(extractor, "roi_layer.sampling_ratio|sample_num", ratio),
                "aligned": bool(setting(extractor, "roi_layer.aligned", True)),
                "finest_scale": setting(extractor, "finest_scale", 56),
            }
        )
    if ways[0] != ways[1]:
        raise ValueError("its config pools boxes and masks in different ways")
    return bins | ways[0]


def _steps(pipeline: Any) -> Iterator[Config]:
    for step in pipeline if isinstance(pipeline, list) else ():
        if isinstance(step, dict):
            yield step
            yield from _steps(step.get("transforms"))


def _test_steps(config: Config) -> dict[str, Config]:
    places = "test_dataloader.dataset.pipeline", "data.test.pipeline", "test_pipeline"
    pipeline: Any = next((found for place in places if (found := setting(config, place))), [])
    return {str(step.get("type")).rpartition(".")[2]: step for step in _steps(pipeline)}


def resizing(config: Config) -> dict[str, Any]:
    """Return the fields of `Rules` that its test pipeline sets."""
    steps = _test_steps(config)
    if "Resize" not in steps:
        return {}
    if not setting(steps, "Resize.keep_ratio", "MultiScaleFlipAug" in steps):
        raise ValueError("its config resizes without keeping the ratio of the sides")
    settings = steps["Resize"] | steps.get("MultiScaleFlipAug", {})
    if not (scale := setting(settings, "img_scale|scale")):
        return {"zoom": setting(settings, "scale_factor")}
    scale = scale[0] if isinstance(scale[0], list) and len(scale) == 1 else scale
    return {"resize": tuple(sorted(scale))}


def normalisation_of(config: Config, state: State) -> Normalisation | None:
    """Return the normalisation. A network left with MMDetection's BGR gets its stem reversed."""
    settings = setting(config, "model.data_preprocessor") or _test_steps(config).get("Normalize")
    mean = setting(settings, "mean")
    std = setting(settings, "std")
    stem = "backbone.conv1.weight"
    if not (mean and std):
        return None
    bands = state[stem].shape[1]
    mean, std = (tuple(map(float, v)) * (bands if len(v) == 1 else 1) for v in (mean, std))
    to_rgb = setting(settings, "type") == "Normalize"
    if bands == 3 and not setting(settings, "bgr_to_rgb|to_rgb", to_rgb):
        state[stem] = state[stem].flip(1)
        mean = mean[::-1]
        std = std[::-1]
    return Normalisation(mean=mean, std=std)
