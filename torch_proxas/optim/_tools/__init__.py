"""What users put beside an optimizer: a ramp, a random iterate and a projection."""
