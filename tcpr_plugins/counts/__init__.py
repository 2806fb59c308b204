"""Intervals for a pool too large to gather."""
