"""What `run` and `Stream` share: from a model, a camera and options to a working pipeline."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cpp_ext.ingest.plan import Ingest
from ...formats.cubes.envi import cube_fields
from ...formats.cubes.no_data import no_data_value
from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.run.folder import MAX_CLASSES, RunFolder
from ...formats.run.layers import LAYERS
from ...formats.run.recording import LIVE_FIELD, SATURATION_FIELD
from ...formats.run.scene import Scene, preview_step
from ..inference.isolated import IsolatedSegmenter, can_isolate
from ..inference.segmenter import Segmenter
from ..light.setup import set_up_light
from ..pipeline.ingest_setup import plan_ingest, start_correcting_ingest, start_ingest
from ..pipeline.policy import Policy
from ..pipeline.preview import Preview, preview_bands
from ..pipeline.segmentation import LoadedModel
from ..pipeline.wiring import Pipeline, ResumeState
from ..pipeline.writer import Listeners
from ..planning.camera import Camera
from ..planning.checks.trusted import checked_plan
from ..planning.mode_speed import slow_default, slow_for_its_length
from ..planning.plan import Plan, plan_run
from .options import StreamOptions
from .preflight import Preflight

log = logging.getLogger(__name__)


class Launch:
    """A run's start-up.

    `load` checks the model before any write. Without it, a run only records.
    """

    def __init__(self, camera: Camera, policy: Policy, preflight: Preflight) -> None:
        self._camera, self._policy, self._preflight = camera, policy, preflight
        self._model: Model | None = None
        self.network: LoadedModel | None = None
        self.gpu_unusable: str | None = None
        line_bytes = camera.bands * camera.samples * camera.dtype.itemsize
        self.raw_line_bytes = line_bytes if policy.record else None
        self.inputs: dict[str, Any] = {"model": None, "source": None, "record": policy.record}
        self.inputs["saturation"] = camera.saturation

    def load(self, model: Model, options: StreamOptions, data: Path | None = None) -> None:
        """Plan the run, check its backend, and open its segmenter and its ingest.

        `data` is the source's file, if it is a finished one.
        """
        if len(model.map_classes) > MAX_CLASSES:
            cause = f"has {len(model.classes)} classes, and a class map holds {MAX_CLASSES}"
            raise SwathError(model.folder, cause, "Merge some classes.")
        camera = self._camera
        plan = plan_run(model, camera, options)
        light = set_up_light(plan, options, data)
        plan = checked_plan(plan)
        self.gpu_unusable = self.gpu_unusable or plan.choice.gpu_unusable
        segmenter = self._open(plan)
        if not (options.mode or options.strip or options.overlap):
            notes = slow_default(model), slow_for_its_length(model, segmenter, camera.lines)
            for note in filter(None, notes):
                log.warning("%s: %s", model.folder, note)
        wanted = plan_ingest(model, segmenter.encoding, camera, plan.profile)
        if light and light.matches:
            ingest: Ingest = start_correcting_ingest(wanted, light.spectra.dark)
        else:
            ingest = start_ingest(wanted, segmenter)
        min_confidence = options.min_confidence_byte if plan.shape.with_confidence else None
        max_novelty = options.max_novelty or (255 if options.novelty else None)
        self._model = model
        self.network = LoadedModel(segmenter, ingest, min_confidence, light, max_novelty)
        self.inputs |= {
            "model": hashlib.sha256(json.dumps(model.to_json()).encode()).hexdigest(),
            "profile": plan.profile.digest() if plan.profile else None,
            "mode": segmenter.mode,
            "backend": segmenter.backend,
            "precision": segmenter.precision,
            "overlap": options.overlap,
            "strip": segmenter.strip,
            "ingest": "numpy" if ingest.name == "numpy" else "native",
            "confidence": options.confidence or None,
            "min_confidence": min_confidence or None,
            "downwelling": light and light.downwelling and light.downwelling.digest(),
            "match_light": options.matches or None,
            "novelty": options.novelty or None,
            "max_novelty": options.max_novelty,
        }
        if model.detector:
            self.inputs["image_id"] = 1

    def _open(self, plan: Plan) -> Segmenter:
        segmenter: Segmenter
        if self._preflight.must_record and can_isolate():
            segmenter = IsolatedSegmenter(plan.opener, plan.shape.samples, plan.model.bands)
        else:
            segmenter = plan.open()
        if plan.choice.traits.keeps_plans:
            with ExitStack() as unchecked:
                unchecked.callback(segmenter.close)
                # If TensorRT refused an engine just now, the one built in its place is new.
                checked_plan(plan)
                unchecked.pop_all()
        return segmenter

    def close(self) -> None:
        """Release the network of a run that never starts. Otherwise the pipeline releases it."""
        if self.network:
            self.network.segmenter.close()

    def start(
        self, folder: RunFolder | None, resumed: ResumeState, listeners: Listeners
    ) -> Pipeline:
        """Open the folder's files, and start the pipeline's threads."""
        camera = self._camera
        model = self._model
        keep = resumed.kept_rows
        preview = None
        if folder:
            folder.start(camera.samples, model.map_classes if model else (), keep, camera.map_info)
            for layer in LAYERS:
                if self.inputs.get(layer.name):
                    folder.start_layer(layer, camera.samples, keep, camera.map_info)
            if self.raw_line_bytes:
                live = self._policy.live or resumed.recorded_live
                folder.start_recording(_recording_fields(camera, live), self.raw_line_bytes, keep)
            # When a finished file's lines were read says nothing, unless it plays a camera.
            played = camera.paced or not self._policy.repeatable or camera.lines is None
            if self.raw_line_bytes or played:
                folder.start_times(keep)
            if model and model.detector:
                folder.start_objects(
                    camera.samples, model.categories, self.inputs["image_id"], keep
                )
            with self._preflight.optional("the preview"):
                preview = self._start_scene(folder, keep)
        resumed = replace(resumed, faults=self._preflight.faults, gpu_unusable=self.gpu_unusable)
        pipeline = Pipeline(camera, self.network, folder, self._policy, resumed, preview, listeners)
        if self.network:
            log.info("backend %(backend)s, precision %(precision)s, mode %(mode)s", self.inputs)
        return pipeline

    def _start_scene(self, folder: RunFolder, keep: int) -> Preview | None:
        camera = self._camera
        model = self._model
        is_file = bool(self.inputs["source"])
        profile = self.network.ingest.plan.profile if self.network else None
        source_nm: Any = profile.output_nm if profile else camera.wavelengths_nm
        bands = preview_bands(model.bands, model.wavelengths_nm or source_nm) if model else {}
        scene = Scene(
            source=os.path.basename(camera.name) if is_file else camera.name,
            samples=camera.samples,
            lines=camera.lines,
            classes=model.map_classes if model else (),
            map_info=camera.map_info,
            preview_step=preview_step(camera.samples),
            preview_bands=tuple(bands.values()),
            source_folder=os.path.dirname(os.path.abspath(camera.name)) if is_file else None,
            region=camera.region,
        )
        folder.write_scene(scene)
        if model is None:
            return None
        z_scores = model.normalisation.scale is None
        return Preview(folder, scene, list(bands), z_scores=z_scores, keep=keep)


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
