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
from .answers import answer_of, expected_answer, fault_in, made_up_crops
from .flight_answers import expected_flight_answer, flight_answer, sample_shape

log = logging.getLogger(__name__)

BUILD_TIMEOUT = 3600.0  # a GPU's first run builds an engine
# On made-up spectra, two sound precisions differ by far more than on the data they were made for.
_OTHER_PRECISION_SLACK = 6
_FIX = "Choose another --backend or --precision, or another version of its library."


def timeout_for(choice: Choice) -> float:
    return BUILD_TIMEOUT if choice.traits.on_gpu else TIMEOUT


class Checker:
    """A MODEL without a sample is given made-up spectra, and each backend needs a witness: an
    independent implementation that gives the same answer."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sample = read_sample(model)
        self.crops: Floats = self._sample.crops if self._sample else made_up_crops(model)
        self._witnessed: dict[tuple[str, str], Answer | None] = {}

    def check(
        self,
        choice: Choice,
        child: Child,
        timeout: float = math.inf,
        shape: FlightShape | None = None,
    ) -> bool:
        """A GPU is checked at the flight's `shape`. Returns False if nothing could judge it there.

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
            fault = self._dispute(choice, answer)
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
        """From the same graph on the CPU, in the first library that gives its stored answer."""
        stored = self._stored(choice)
        for backend in AS_WRITTEN, AS_WRITTEN_ON_OPENVINO:
            arguments = self._model, Choice(backend.name, choice.graph), self.crops
            with Child() as child, contextlib.suppress(SwathError, ChildError):
                child.call(backends.require_usable, backend.name)
                own = stored and child.call(answer_of, *arguments)
                if not (own and stored and fault_in(own, stored, choice.graph.precision)):
                    return child.call(expected_flight_answer, *arguments, shape)
        return None

    def _dispute(self, choice: Choice, answer: Answer) -> str | None:
        fault = None
        for witness in self._witnesses(choice):
            own = witness.backend == choice.backend
            if (own and fault) or (expected := self._testimony(witness)) is None:
                continue
            same = answer_key(witness.graph) == answer_key(choice.graph)
            tolerance = (choice.graph.precision, 1) if same else ("int8", _OTHER_PRECISION_SLACK)
            found = fault_in(answer, expected, *tolerance)
            if found is None:
                return None
            fault = fault or f"{found}, going by {witness.backend} in {witness.graph.precision}"
            if same and witness.traits.is_own:  # the plain kernels have the last word
                break
        return fault

    def _witnesses(self, choice: Choice) -> list[Choice]:
        """Best first. A library speaks for itself only in another precision, if no other can."""
        found = [
            each
            for backend in (PORTABLE, ONNXRUNTIME, OPENVINO)
            for precision in PRECISIONS
            for each in backends.candidates(
                self._model, [backend.name], choice.graph.mode, precision
            )
            if each != choice
        ]
        return sorted(
            found,
            key=lambda each: (
                each.backend == choice.backend,
                answer_key(each.graph) != answer_key(choice.graph),
            ),
        )

    def _testimony(self, witness: Choice) -> Answer | None:
        key = witness.backend, answer_key(witness.graph)
        if key not in self._witnessed:
            self._witnessed[key] = None
            with Child() as child, contextlib.suppress(SwathError, ChildError):
                child.call(backends.require_usable, witness.backend)
                self._witnessed[key] = child.call(expected_answer, self._model, witness, self.crops)
        return self._witnessed[key]


def as_error(choice: Choice, error: ChildError) -> SwathError:
    return SwathError(f"backend {choice.backend}", f"{choice.graph.precision} {error}", _FIX)
