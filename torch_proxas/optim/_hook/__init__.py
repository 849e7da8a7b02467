"""The engine around the step of someone else's optimizer."""
