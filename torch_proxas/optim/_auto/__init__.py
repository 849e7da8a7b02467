"""Self-tuning: how SARAH and SPIDER find their steps under `lr="auto"`."""
