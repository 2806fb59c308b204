"""Intervals for unseen queries."""
