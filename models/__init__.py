"""PyTorch networks and checkpoint import."""
