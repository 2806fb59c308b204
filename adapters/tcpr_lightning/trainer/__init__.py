"""The callback's rows, from a running trainer."""
