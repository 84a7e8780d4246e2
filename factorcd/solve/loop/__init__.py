"""The one outer loop, which knows nothing of the problem that it descends on."""
