"""An expensive model's top k, for a fraction of its calls."""
