"""What follows pruning: narrower models, small files and sparse layers."""
