"""Diffusion, drift and crowding: the terms that move agents without changing their number."""

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.core.expr import Expr

from dkfem.fem import forms
from dkfem.fem.assembly import BatchForm, Space
from dkfem.fem.compiler import compile_form
from dkfem.fem.kernels import pair_kernel
from dkfem.fem.solver import Solver
from dkfem.methods.galerkin.noise import Noise
from dkfem.model import Model
from dkfem.support.arrays import Floats


class ExplicitMotion:
    """The right-hand side C β + G ΔB of each type, with the drift of a pair potential.

    That drift is down U = u ∗ Σₛ ρₛ. An agent's own share of U pushes it, on average, down half
    the kernel's diagonal, which is taken out.
    """

    def __init__(self, model: Model, space: Space, noise: Noise, dt: float) -> None:
        self._space, self._sigmas = space, model.sigmas
        self._measure = space.local(model.domain.node_measure)[: space.owned]
        self._pair = (
            None if model.pair_force is None else pair_kernel(model.domain, model.pair_force)
        )
        self._sigma = fem.Constant(space.mesh, 0.0)
        axes = model.domain.dimension
        rho, clipped, energy = (fem.Function(space.functions) for _ in range(3))
        dw = fem.Function(fem.functionspace(space.mesh, ("DG", 1, (axes,))))
        w = ufl.TestFunction(space.functions)
        components = noise.layout[:, :, None] + noise.width * np.arange(axes)
        layouts = {
            rho: space.dofs,
            clipped: space.dofs,
            dw: components.reshape(len(components), -1),
        }

        form = forms.mass(rho, w) + forms.diffusion_noise(clipped, self._sigma, dw, w)
        if model.scheme.boundary == "paper" and not noise.spectral:  # modes vanish there
            form += forms.boundary_noise(clipped, self._sigma, dw, w, space.ds)
        if self._pair is not None:
            step = fem.Constant(space.mesh, dt)
            form -= step * _drift(model, space, clipped, energy, w)
            layouts[energy] = space.dofs
        self._form = BatchForm(space, form, layouts)

    def loads(self, density: Floats, clipped: Floats, increments: Floats) -> Floats:
        """Local loads by (run, type, node), from `increments` by (run, type and axis, width)."""
        increments = increments.reshape(*density.shape[:2], -1)
        energy = []
        if self._pair is not None:
            agents = clipped[..., : self._space.owned].sum(axis=1) * self._measure
            field = self._pair.apply(self._space.whole(agents)) - self._pair.diagonal / 2
            energy.append(self._space.local(field))
        loads = np.empty(density.shape)
        for s, sigma in enumerate(self._sigmas):
            self._sigma.value = sigma
            loads[:, s] = self._form.assemble(
                density[:, s], clipped[:, s], increments[:, s], *energy
            )
        return loads


class ImplicitMotion:
    """Solves with C + Δt A, where A is stiffness plus drift. Types that move alike share one."""

    def __init__(self, model: Model, space: Space, dt: float, start: float) -> None:
        self._model, self._space = model, space
        self._diffusivity = fem.Constant(space.mesh, 0.0)
        self._potential = fem.Function(space.functions)
        rho, w = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
        drift = _drift(model, space, rho, self._potential, w)
        operator = self._diffusivity * forms.stiffness(rho, w) + drift
        self._form = compile_form(forms.mass(rho, w) + fem.Constant(space.mesh, dt) * operator)

        self._potentials = [model.potential_at(s, start) for s in range(len(model.names))]
        self._solvers: list[Solver] = []
        for s, sigma in enumerate(model.sigmas):
            alike = (
                self._solvers[other]
                for other in range(0 if model.changes_in_time else s)
                if model.sigmas[other] == sigma
                and np.array_equal(self._potentials[other], self._potentials[s])
            )
            self._solvers.append(next(alike, None) or Solver(self._rows(s), space.comm))

    def _rows(self, s: int) -> sparse.csr_array:
        self._diffusivity.value = self._model.sigmas[s] ** 2 / 2
        self._potential.x.array[:] = self._space.local(self._potentials[s])
        return self._space.rows(self._form)

    def solve(self, loads: Floats, time: float) -> Floats:
        """The densities for owned `loads` by (run, type, node), in the landscape of that time."""
        density = np.empty(loads.shape)
        for s, solver in enumerate(self._solvers):
            if self._model.changes_in_time:
                potential = self._model.potential_at(s, time)
                if not np.array_equal(potential, self._potentials[s]):
                    self._potentials[s] = potential
                    solver.update(self._rows(s))
            solver.solve(loads[:, s], density[:, s])
        return density


def _drift(model: Model, space: Space, rho: Expr, potential: Expr, w: Expr) -> ufl.Form:
    form = forms.drift(rho, potential, w)
    if model.scheme.boundary == "paper":
        form += forms.boundary_drift(rho, potential, w, space.ds)
    return form
