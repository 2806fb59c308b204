"""Errors, checks, array types, random streams, compilation, progress and the version."""
