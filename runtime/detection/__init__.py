"""Detectors in flight: windows over a strip or an image, and the objects stitched from them."""
