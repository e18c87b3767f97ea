"""Checkpoint to ONNX, graph passes and the streaming compiler."""
