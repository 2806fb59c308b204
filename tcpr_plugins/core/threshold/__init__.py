"""From an envelope to the error that intervals must allow."""
