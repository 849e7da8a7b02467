"""What a model is made of, and how to call and copy it."""
