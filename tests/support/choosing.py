"""Short ways to a plan's choices, for tests that need only a backend and a graph."""

from swath.runtime.planning import choices
from swath.runtime.planning.checks.flight_answers import sample_shape
from swath.runtime.planning.checks.trusted import checked_plan
from swath.runtime.planning.options import InferenceGroup
from swath.runtime.planning.plan import first_installed, plan_for_width


def _plan(model, backend, mode, precision, samples=None):
    options = {"backend": backend, "mode": mode, "precision": precision}
    return plan_for_width(model, samples or sample_shape(model).samples, **options)


def choices_for(model, backend, mode, precision, any_width=False):
    options = InferenceGroup(backend=backend, mode=mode, precision=precision)
    return choices.choices_for(model, options, any_width)


def choose(model, backend, mode, precision):
    """Take the first that is installed, unchecked."""
    return first_installed(_plan(model, backend, mode, precision)).choice


def trusted_choice(model, backend, mode, precision, samples=None):
    return checked_plan(_plan(model, backend, mode, precision, samples)).choice
