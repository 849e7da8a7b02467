"""The parts of `prune`: run a model on examples, one layer at a time, and solve for its weights."""
