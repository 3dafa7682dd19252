"""Pictures of results and meshes. None needs a screen or touches matplotlib's settings."""
