"""Every migration of an old format, and every old path that a pickle may name."""
