"""From a model's arguments to what the methods read. `parts.py` says how these functions work.

Those that end in a `Described` value also give their entries in the model's description.
"""
