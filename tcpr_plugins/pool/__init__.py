"""Intervals for one pool."""
