"""Draw rows, pay for each score once, and keep it."""
