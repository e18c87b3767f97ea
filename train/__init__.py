"""Training recipes, losses and data sets."""
