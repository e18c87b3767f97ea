"""Checks a backend against a MODEL's sample, in a child process."""

import contextlib
import logging
import math

from ....formats.errors import SwathError
from ....formats.model.folder import PRECISIONS, Model
from ....formats.model.sample import Answer, answer_key, read_sample
from ....formats.normalisation import Floats
from ... import backends
from ...backends import Choice
from ...backends.catalogue import (
    AS_WRITTEN,
    AS_WRITTEN_ON_OPENVINO,
    ONNXRUNTIME,
    OPENVINO,
    PORTABLE,
)
from ...isolation import TIMEOUT, Child, ChildError
from ..flight_shape import FlightShape
from .answers import answer_of, expected_answer, fault_in, synthetic_crops
from .flight_answers import expected_flight_answer, flight_answer, sample_shape

log = logging.getLogger(__name__)

BUILD_TIMEOUT = 3600.0  # a GPU's first run builds an engine
# On made-up spectra, two sound precisions differ by far more than on the data they were made for.
_OTHER_PRECISION_SLACK = 6
_FIX = "Choose another --backend or --precision, or another version of its library."


def timeout_for(choice: Choice) -> float:
    return BUILD_TIMEOUT if choice.traits.on_gpu else TIMEOUT


class Checker:
    """Checks backends on one MODEL.

    A MODEL without a sample is given made-up spectra, and each backend then needs a reference: an
    independent implementation that gives the same answer.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sample = read_sample(model)
        self.crops: Floats = self._sample.crops if self._sample else synthetic_crops(model)
        self._reference_answers: dict[tuple[str, str], Answer | None] = {}

    def check(
        self,
        choice: Choice,
        child: Child,
        timeout: float = math.inf,
        shape: FlightShape | None = None,
    ) -> bool:
        """Check a backend, and a GPU at the flight's `shape`. Return False if no reference ran.

        Raises SwathError with the fault, or ChildError if the backend gave no answer.
        """
        child.call(backends.require_usable, choice.backend)
        arguments = (self._model, choice, self.crops)
        timeout = min(timeout, timeout_for(choice))
        # A detector's windows are of one shape, whatever the camera.
        in_windows = self._model.detector and choice.graph.mode == "tiles"
        if shape and shape != sample_shape(self._model) and choice.traits.on_gpu and not in_windows:
            answer = child.call(flight_answer, *arguments, shape, timeout=timeout)
            return self._check_flight(choice, shape, answer)
        answer = child.call(answer_of, *arguments, timeout=timeout)
        if stored := self._stored(choice):
            fault = fault_in(answer, stored, choice.graph.precision)
            fix = _FIX
            fault = fault and f"{fault} on the MODEL's sample"
        else:
            fault = self._fault_by_references(choice, answer)
            fix = f"{_FIX} Or export the MODEL again, so that it holds the right answer."
        if fault:
            raise SwathError(f"backend {choice.backend}", f"{choice.graph.precision} {fault}", fix)
        return True

    def _stored(self, choice: Choice) -> Answer | None:
        return self._sample.answers.get(answer_key(choice.graph)) if self._sample else None

    def _check_flight(self, choice: Choice, shape: FlightShape, answer: Answer) -> bool:
        precision = choice.graph.precision
        if (expected := self._expected_in_flight(choice, shape)) is None:
            message = (
                "backend %s: its %s engine is NOT CHECKED, as no library on this machine runs the "
                "same graph correctly on the CPU. Run: pip install onnxruntime"
            )
            log.warning(message, choice.backend, precision)
            return False
        if fault := fault_in(answer, expected, precision):
            cause = f"{precision} {fault} on the MODEL's sample, {shape.samples} samples wide"
            raise SwathError(f"backend {choice.backend}", cause, _FIX)
        return True

    def _expected_in_flight(self, choice: Choice, shape: FlightShape) -> Answer | None:
        """Run the same graph on the CPU, in the first library that gives its stored answer."""
        stored = self._stored(choice)
        for backend in AS_WRITTEN, AS_WRITTEN_ON_OPENVINO:
            arguments = self._model, Choice(backend.name, choice.graph), self.crops
            with Child() as child, contextlib.suppress(SwathError, ChildError):
                child.call(backends.require_usable, backend.name)
                own = stored and child.call(answer_of, *arguments)
                if not (own and stored and fault_in(own, stored, choice.graph.precision)):
                    return child.call(expected_flight_answer, *arguments, shape)
        return None

    def _fault_by_references(self, choice: Choice, answer: Answer) -> str | None:
        fault = None
        for reference in self._references(choice):
            own = reference.backend == choice.backend
            if (own and fault) or (expected := self._reference_answer(reference)) is None:
                continue
            same = answer_key(reference.graph) == answer_key(choice.graph)
            precision = choice.graph.precision if same else "int8"
            found = fault_in(answer, expected, precision, 1 if same else _OTHER_PRECISION_SLACK)
            if found is None:
                return None
            fault = fault or f"{found}, going by {reference.backend} in {reference.graph.precision}"
            if same and reference.traits.is_own:  # the plain kernels are the final reference
                break
        return fault

    def _references(self, choice: Choice) -> list[Choice]:
        """List references, best first. A library's own other precisions are the last resort."""
        mode = choice.graph.mode
        found = [
            each
            for backend in (PORTABLE, ONNXRUNTIME, OPENVINO)
            for precision in PRECISIONS
            for each in backends.candidates(self._model, [backend.name], mode, precision)
            if each != choice
        ]
        key = answer_key(choice.graph)
        return sorted(
            found, key=lambda c: (c.backend == choice.backend, answer_key(c.graph) != key)
        )

    def _reference_answer(self, reference: Choice) -> Answer | None:
        key = reference.backend, answer_key(reference.graph)
        if key not in self._reference_answers:
            answer = None
            with Child() as child, contextlib.suppress(SwathError, ChildError):
                child.call(backends.require_usable, reference.backend)
                answer = child.call(expected_answer, self._model, reference, self.crops)
            self._reference_answers[key] = answer
        return self._reference_answers[key]


def as_error(choice: Choice, error: ChildError) -> SwathError:
    return SwathError(f"backend {choice.backend}", f"{choice.graph.precision} {error}", _FIX)
