"""From a MODEL, a camera and options to the one plan that a run follows."""
