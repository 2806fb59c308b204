"""The teacher's scores on disk, and whose they are."""
