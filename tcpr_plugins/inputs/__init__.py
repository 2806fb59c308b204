"""The caller's rows, columns and query ids."""
