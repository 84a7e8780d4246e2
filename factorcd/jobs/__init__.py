"""Job files: ingest, split, fit, evaluate and export as one repeatable run."""
