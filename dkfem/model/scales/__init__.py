"""Rough estimates of how fast a model changes, from which its step is chosen and checked."""
