"""What one call runs in: its workspace, and the scratch where its tasks leave arrays."""
