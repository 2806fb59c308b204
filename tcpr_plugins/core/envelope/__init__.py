"""Bounds on where the calibration items truly rank."""
