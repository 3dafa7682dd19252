"""Pictures of results and meshes. None needs a screen or touches matplotlib's settings."""

from dkfem.support.surroundings import import_elsewhere

import_elsewhere("matplotlib")
