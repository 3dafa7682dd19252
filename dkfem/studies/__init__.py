"""Questions that take many runs. Each has a folder."""
