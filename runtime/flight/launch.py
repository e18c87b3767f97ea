"""What `run` and `Stream` share: from a model, a camera and options to a working pipeline."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...formats.cubes.envi import cube_fields
from ...formats.cubes.no_data import no_data_value
from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.run.folder import MAX_CLASSES, RunFolder
from ...formats.run.scene import Scene
from ...formats.sensor.profile import SensorProfile, open_profile
from ..inference.confidence import least_confidence
from ..inference.isolated import IsolatedSegmenter, can_isolate
from ..pipeline.ingest_setup import Camera, check_fit, plan_ingest, profile_for, start_ingest
from ..pipeline.policy import Policy
from ..pipeline.preview import Preview, preview_bands, preview_step
from ..pipeline.segmentation import Network
from ..pipeline.wiring import Past, Pipeline
from ..pipeline.writer import ObjectsCallback, RowsCallback
from ..selection.mode_speed import slow_default, slow_for_its_length
from ..selection.segmenters import open_segmenter
from .options import FlightOptions, choice_for, settled, shape_of
from .preflight import Preflight
from .rerun import LIVE_FIELD, SATURATION_FIELD

log = logging.getLogger(__name__)

_SEGMENTER_KEYWORDS = "mode", "backend", "precision", "strip", "overlap", "threads", "latency"


class Launch:
    """`load` checks everything before a folder is touched. Without it, the run only records."""

    def __init__(self, camera: Camera, policy: Policy, record: bool, preflight: Preflight) -> None:
        self._camera, self._policy, self._preflight = camera, policy, preflight
        self._model: Model | None = None
        self.network: Network | None = None
        self._paced = False
        self._gpu_unusable: str | None = None
        self.raw_line_bytes = (
            camera.bands * camera.samples * camera.dtype.itemsize if record else None
        )
        self.inputs: dict[str, Any] = {"model": None, "source": None, "record": record}
        self.inputs["saturation"] = camera.saturation

    def load(self, model: Model, options: FlightOptions, paced: bool) -> None:
        """Lines that are `paced` come at a camera's rate, so latency counts before throughput."""
        camera, profile = self._camera, options["profile"]
        if not (profile is None or isinstance(profile, SensorProfile)):
            profile = open_profile(profile)
        profile = profile_for(camera, profile)
        if len(model.map_classes) > MAX_CLASSES:
            cause = f"has {len(model.classes)} classes, and a class map holds {MAX_CLASSES}"
            raise SwathError(model.folder, cause, "Merge some classes.")
        check_fit(model, camera, profile)
        shape = shape_of(options, camera.samples, paced)
        choice = choice_for(model, options, shape)
        options, self._gpu_unusable = settled(options, choice), choice.gpu_unusable
        choices: Any = {key: options.get(key) for key in _SEGMENTER_KEYWORDS}
        least = least_confidence(options["min_confidence"])
        choices["rated"] = rated = shape.rated
        opener = partial(open_segmenter, model, camera.samples, **choices, live=paced)
        isolate = self._preflight.must_record and can_isolate()
        segmenter = IsolatedSegmenter(opener, camera.samples, model.bands) if isolate else opener()
        if choice.traits.keeps_plans:
            with ExitStack() as unchecked:
                unchecked.callback(segmenter.close)
                # If TensorRT refused a plan just now, the one that was built in its place is new.
                choice_for(model, options, shape)
                unchecked.pop_all()
        if not (options["mode"] or options["strip"] or options["overlap"]):
            notes = slow_default(model), slow_for_its_length(model, segmenter, camera.lines)
            for note in filter(None, notes):
                log.warning("%s: %s", model.folder, note)
        ingest = start_ingest(plan_ingest(model, segmenter.encoding, camera, profile), segmenter)
        self._model, self.network = model, Network(segmenter, ingest, least if rated else None)
        self._paced = paced
        self.inputs |= {
            "model": hashlib.sha256(json.dumps(model.to_json()).encode()).hexdigest(),
            "profile": profile.digest() if profile else None,
            "mode": segmenter.mode,
            "backend": segmenter.backend,
            "precision": segmenter.precision,
            "overlap": options["overlap"],
            "strip": segmenter.strip,
            "ingest": "numpy" if ingest.name == "numpy" else "native",
            "confidence": options["confidence"] or None,
            "min_confidence": least or None,
        }
        if model.detector:
            self.inputs["image_id"] = 1

    def close(self) -> None:
        """For a run that never starts. Otherwise the pipeline releases the network."""
        if self.network:
            self.network.segmenter.close()

    def start(
        self,
        folder: RunFolder | None,
        past: Past,
        keep: int = 0,
        on_rows: RowsCallback | None = None,
        on_objects: ObjectsCallback | None = None,
    ) -> Pipeline:
        camera, model, preview = self._camera, self._model, None
        if folder:
            folder.start(camera.samples, model.map_classes if model else (), keep, camera.map_info)
            if self.inputs.get("confidence"):
                folder.start_confidence(camera.samples, keep, camera.map_info)
            if self.raw_line_bytes:
                live = self._policy.live or past.recorded_live
                folder.start_recording(_recording_fields(camera, live), self.raw_line_bytes, keep)
            # When a finished file's lines were read says nothing, unless it plays a camera.
            played = self._paced or not self._policy.repeatable or camera.lines is None
            if self.raw_line_bytes or played:
                folder.start_times(keep)
            if model and model.detector:
                folder.start_objects(
                    camera.samples, model.categories, self.inputs["image_id"], keep
                )
            with self._preflight.optional("the preview"):
                preview = self._start_scene(folder, keep)
        past = replace(past, faults=self._preflight.faults, gpu_unusable=self._gpu_unusable)
        pipeline = Pipeline(
            camera, self.network, folder, self._policy, past, preview, on_rows, on_objects
        )
        if self.network:
            log.info("backend %(backend)s, precision %(precision)s, mode %(mode)s", self.inputs)
        return pipeline

    def _start_scene(self, folder: RunFolder, keep: int) -> Preview | None:
        camera, model, is_file = self._camera, self._model, bool(self.inputs["source"])
        profile = self.network.ingest.plan.profile if self.network else None
        source_nm: Any = profile.output_nm if profile else camera.wavelengths_nm
        bands = preview_bands(model.bands, model.wavelengths_nm or source_nm) if model else {}
        scene = Scene(
            os.path.basename(camera.name) if is_file else camera.name,
            camera.samples,
            camera.lines,
            model.map_classes if model else (),
            camera.map_info,
            preview_step(camera.samples),
            tuple(bands.values()),
            os.path.dirname(os.path.abspath(camera.name)) if is_file else None,
            camera.region,
        )
        folder.write_scene(scene)
        if model is None:
            return None
        return Preview(folder, scene, list(bands), model.normalisation.scale is None, keep)


def _recording_fields(camera: Camera, live: bool) -> dict[str, Any]:
    # What is no data in flight is no data when the recording is run again.
    ignore = no_data_value(camera.ignore_value, camera.bands, camera.dtype)
    fields = cube_fields(camera.samples, camera.bands, camera.dtype, camera.wavelengths_nm, ignore)
    fields |= camera.map_info.envi if camera.map_info else {}
    fields |= {LIVE_FIELD: 1} if live else {}
    fields |= {SATURATION_FIELD: float(camera.saturation)} if camera.saturation else {}
    if camera.bad_bands:
        fields["bbl"] = (1 - np.isin(np.arange(camera.bands), camera.bad_bands)).tolist()
    return fields
