"""Data sets: their shards, ids, readers and splits."""
