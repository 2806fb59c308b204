"""From the files that a command names to the arrays and models that the library takes."""
