"""Detectors from checkpoint to MODEL: one whole ONNX graph, and stages for each backend."""
