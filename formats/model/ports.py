"""The ways in which a network's output may be read."""

SCORES = ("exclusive", "logits", "probabilities", "distances")
ENLARGEMENTS = ("bilinear", "align-corners", "nearest")
UNUSED = "unused"
"""Begins the name of a class that only fills a gap between a classifier's labels."""
