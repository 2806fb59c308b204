"""Rank intervals for a sentence-transformers `CrossEncoder`."""
