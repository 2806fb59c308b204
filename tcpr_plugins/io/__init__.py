"""Files to and from plain data. Nothing here knows a result class."""
