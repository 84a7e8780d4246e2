"""Files, tables and arrays, opened as one of three kinds of source. `opening.open_source` is the way in."""
