"""Lowers a classifier of single pixels, in FP32, to the native engine's `PixelPlan`."""
