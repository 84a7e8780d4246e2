"""Data sets: their shards, ids and splits."""
