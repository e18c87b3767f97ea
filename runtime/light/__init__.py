"""Other light and other materials than a model knows: noticing them, and matching the light."""
