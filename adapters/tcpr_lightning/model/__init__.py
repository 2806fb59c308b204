"""Scores from a torch module. Needs torch alone."""
