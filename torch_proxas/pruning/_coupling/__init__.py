"""Find the channels and heads that layers share, and so must lose together."""
