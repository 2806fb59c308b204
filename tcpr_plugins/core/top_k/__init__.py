"""The mathematics of a pool's best rows."""
