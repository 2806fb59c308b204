"""The mathematics of many queries at once."""
