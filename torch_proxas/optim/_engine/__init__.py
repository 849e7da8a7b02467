"""The parts of a step that the three optimizers and the hook share."""
