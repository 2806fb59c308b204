"""The parts of a rerank depth. `queries/depth.py` has the public calls."""
