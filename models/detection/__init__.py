"""The Mask R-CNN family: interchangeable parts, presets, and import from other frameworks."""
