"""The export of a network that classifies pixels."""
