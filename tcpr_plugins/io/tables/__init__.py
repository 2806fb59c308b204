"""Tables, in each of the formats that people keep them in."""
