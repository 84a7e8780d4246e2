"""Passes over the data: a job mapped over the shards of one mode, within the memory budget."""
