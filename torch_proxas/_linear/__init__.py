"""What the classifier and the experiments share, as both fit linear models."""
