"""Reports while a model learns."""
