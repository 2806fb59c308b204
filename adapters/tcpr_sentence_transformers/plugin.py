"""The hooks for sentence-transformers."""
