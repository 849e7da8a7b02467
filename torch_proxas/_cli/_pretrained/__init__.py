"""The parts of `torch-proxas prune`: a Transformers model, its examples and its scores."""
