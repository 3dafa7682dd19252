"""Pictures of results and meshes. None needs a screen or touches matplotlib's settings."""

from dkfem.surroundings import import_elsewhere

import_elsewhere("matplotlib")
