"""Batches: how to get them, and what their parts are."""
