"""Chooses a backend that has been seen to be right on this machine. See docs/backends.md."""

import functools
import logging
import math
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ....cpp_ext.gpu import device
from ....formats.errors import SwathError
from ....formats.model.folder import PRECISIONS, Model
from ... import backends
from ...backends import AUTO, Choice
from ...backends.catalogue import ONNXRUNTIME, Backend
from ...isolation import Child, ChildError
from ..choices import choices_for
from ..flight_shape import FlightShape, jobs_for
from ..options import InferenceGroup
from ..plan import Plan
from .checker import Checker, as_error
from .flight_answers import sample_shape
from .trial import time_choices
from .unused_gpu import why_gpu_is_unusable
from .verdicts import identity, package_stamp, verdicts_of

log = logging.getLogger(__name__)

MIN_SPEED_RATIO = 1.1  # by which a backend must beat an earlier one, or noise would decide
# Once one has passed, a CPU backend that takes so much longer over its check cannot be the fastest.
MIN_TIMEOUT, TIMEOUT_FACTOR = 20.0, 4


def checked_plan(plan: Plan, afresh: bool = False) -> Plan:
    """Take the named backend if it passes its check, or for `auto` the fastest that does.

    A GPU is checked and timed at the plan's own shape. `afresh` forgets what earlier checks of this
    MODEL found. Raises SwathError if no backend will do.
    """
    model, backend = plan.model, plan.options.backend
    with verdicts_of(model) as verdicts, ExitStack() as stack:
        if afresh:
            verdicts.clear()
        validator = _Validator(model, plan.shape, verdicts, stack)
        rates = validator.passing(backend, list(plan.choices))
    best = functools.reduce(lambda a, b: b if rates[b] > MIN_SPEED_RATIO * rates[a] else a, rates)
    unused = why_gpu_is_unusable(model, rates, validator.faults) if backend == AUTO else None
    if unused:
        log.warning("%s", unused)
    faults = (why for each, why in validator.faults.items() if not (unused and each.traits.on_gpu))
    for fault in dict.fromkeys(map(str, faults)):
        log.warning("Passed over %s", fault)
    others = [
        f"{each.backend} {each.graph.precision} ({rate / rates[best]:.2f} of the speed)"
        for each, rate in rates.items()
        if each != best
    ]
    if others:
        log.info("After a timed trial, passed over %s", ", ".join(others))
    return plan.taking(replace(best, checked=best not in validator.unchecked, gpu_unusable=unused))


def check_ahead(model: Model, options: InferenceGroup) -> None:
    """Do as much of `checked_plan` as can be done before the camera's width is known.

    Raises SwathError if it is clear already that no backend will do.
    """
    backend = options.backend
    held = choices_for(model, options)
    with verdicts_of(model) as verdicts, ExitStack() as stack:
        validator = _Validator(model, sample_shape(model), verdicts, stack)
        if backend != AUTO and held[0].traits.on_gpu:
            validator.require_usable(held[0])
        elif not any(each.traits.on_gpu and _is_present(each.traits) for each in held):
            validator.passing(backend, held)
        else:
            for each in first_picks(held):
                if not each.traits.on_gpu and _is_present(each.traits):
                    validator.fault_of(each, again=False)


def first_picks(choices: list[Choice]) -> list[Choice]:
    """Return the choices that `auto` tries first.

    A CPU is fastest in its narrowest precision, but on a GPU FP16 may move fewer bytes.
    """

    def is_first(choice: Choice) -> bool:
        own = [each.graph.precision for each in choices if each.backend == choice.backend]
        narrowest = min(own, key=PRECISIONS.index)
        precision = choice.graph.precision
        return precision == narrowest or (choice.traits.on_gpu and precision == "fp16")

    return [each for each in choices if is_first(each)]


def _is_present(backend: Backend) -> bool:
    """Tell whether a backend's GPU or package is there, and so worth trying."""
    if backend.on_gpu:
        return not isinstance(device.find_gpu(), str)
    return backend.is_own or any(map(package_stamp, backend.packages))


class _Validator:
    """Answers from the stored verdicts where it can, and adds to them where it cannot."""

    def __init__(
        self, model: Model, shape: FlightShape, verdicts: dict[str, Any], stack: ExitStack
    ) -> None:
        self._model = model
        self._verdicts = verdicts
        self._shape = shape
        self._child = functools.cache(lambda _: stack.enter_context(Child()))
        self._checked: set[Choice] = set()
        self._quickest = math.inf  # seconds, of the checks that have passed
        self.faults: dict[Choice, SwathError] = {}
        self.unchecked: set[Choice] = set()

    @functools.cached_property
    def _checker(self) -> Checker:
        return Checker(self._model)

    def _identity(self, choice: Choice) -> str:
        """Return the key of a choice's verdict. A check may build a plan, and so change it."""
        on_gpu = choice.traits.on_gpu
        return identity(choice, jobs_for(self._model, choice, self._shape) if on_gpu else ())

    def require_usable(self, choice: Choice) -> None:
        try:
            self._child(choice).call(backends.require_usable, choice.backend)
        except ChildError as error:
            raise as_error(choice, error) from error

    def passing(self, backend: str, held: list[Choice]) -> dict[Choice, float]:
        """Return the choices that pass, each with its speed. Raise SwathError if there is none."""
        if backend != AUTO:
            if fault := self.fault_of(held[0], again=True):
                raise fault
            return {held[0]: 1.0}
        present = [each for each in held if _is_present(each.traits)]
        # A fault may have been mended since, so earlier failures are rechecked as a last resort.
        for choices, again in (first_picks(present), False), (present, False), (present, True):
            if rates := self._rates([each for each in choices if not self.fault_of(each, again)]):
                return rates
        if unfit := backends.needs_onnxruntime(self._model, backend):
            raise unfit
        gpu = device.find_gpu()
        if isinstance(gpu, str) and all(each.traits.on_gpu for each in held):
            cause = f"has such a graph for a GPU only, and {gpu}"
            raise SwathError(self._model.folder, cause, device.fix_for(gpu))
        found = "; ".join(f"{each.backend}: {why.cause}" for each, why in self.faults.items())
        cause = f"no backend runs it correctly here ({found or 'none is installed'})"
        fix = "Run swath doctor, or export the MODEL again."
        if not _is_present(ONNXRUNTIME):
            fix += " Or add another backend: pip install onnxruntime"
        raise SwathError(self._model.folder, cause, fix)

    def fault_of(self, choice: Choice, again: bool) -> SwathError | None:
        """Return a choice's fault, if any. `again` rechecks one that an earlier run stored."""
        stored = self._verdicts.get(self._identity(choice))
        if choice in self._checked or stored == "passed":
            return self.faults.get(choice)
        if isinstance(stored, list) and len(stored) == 3 and not again:
            return self.faults.setdefault(choice, SwathError(*stored))
        self._checked.add(choice)
        self.faults.pop(choice, None)
        what = f"{choice.backend} in {choice.graph.precision}"
        log.info("Checking %s on %s, once for this machine", what, self._model.folder)
        began = time.monotonic()
        on_gpu = choice.traits.on_gpu
        timeout = math.inf if on_gpu else max(MIN_TIMEOUT, TIMEOUT_FACTOR * self._quickest)
        try:
            if self._checker.check(choice, self._child(choice), timeout, self._shape):
                self._verdicts[self._identity(choice)] = "passed"
            else:
                self.unchecked.add(choice)
            self._quickest = min(self._quickest, time.monotonic() - began)
        except (SwathError, ChildError) as error:
            timed_out = isinstance(error, ChildError) and time.monotonic() - began > timeout
            self._fail(choice, ChildError(f"is far too slow: it {error}") if timed_out else error)
        return self.faults.get(choice)

    def _fail(self, choice: Choice, error: SwathError | ChildError) -> None:
        self._child(choice).close()
        self._checked.add(choice)
        fault = as_error(choice, error) if isinstance(error, ChildError) else error
        self.faults[choice] = fault
        self._verdicts.pop(self._identity(choice), None)
        if isinstance(error, SwathError) or error.repeatable:
            self._verdicts[self._identity(choice)] = [fault.subject, fault.cause, fault.fix]

    def _rates(self, passed: list[Choice]) -> dict[Choice, float]:
        if len(passed) < 2:
            return dict.fromkeys(passed, 1.0)
        stored = self._verdicts.get(self._trial_key(passed))
        if isinstance(stored, list) and len(stored) == len(passed):
            return dict(zip(passed, stored, strict=True))
        children = {choice: self._child(choice) for choice in passed}
        # Any other shape would cost a GPU another engine.
        shape = self._shape if any(each.traits.on_gpu for each in passed) else None
        rates = time_choices(self._model, self._checker.crops, shape, children, self._fail)
        self._verdicts[self._trial_key(list(rates))] = [round(rate, 3) for rate in rates.values()]
        return rates

    def _trial_key(self, choices: list[Choice]) -> str:
        return f"lines/s of {', '.join(map(self._identity, choices))}"
