"""Diffusion with conserved noise in py-pde, on a grid of unit cells with closed walls."""

import time

import exchange
import numpy as np
import pde

case = exchange.case()
diffusivity = case["sigma"] ** 2 / 2


class DeanKawasaki(pde.SDEBase):
    """∂ρ/∂t = D Δρ + ∇·(√(2Dρ) ξ), with the noise flux on the faces of the cells."""

    use_noise_variance = False
    use_noise_realization = True

    def evolution_rate(self, state, t=0):
        return diffusivity * state.laplace({"derivative": 0})

    def make_evolution_rate(self, state, backend):
        laplace = state.grid.make_operator("laplace", bc={"derivative": 0}, backend=backend)
        return lambda density, t: diffusivity * laplace(density)

    def make_noise_realization(self, state, backend):
        def divergence_of_noise(density, t):
            change = np.zeros_like(density)
            rows, columns = density.shape
            for i in range(rows):
                for j in range(columns):
                    for k, m in ((i + 1, j), (i, j + 1)):
                        if k < rows and m < columns:
                            variance = diffusivity * max(density[i, j] + density[k, m], 0.0)
                            flux = np.sqrt(variance) * np.random.standard_normal()
                            change[i, j] -= flux
                            change[k, m] += flux
            return change

        return divergence_of_noise


start = np.array(case["counts"], dtype=float)
state = pde.ScalarField(pde.UnitGrid(start.shape), start)
advance = pde.EulerSolver(DeanKawasaki(), backend="numba").make_stepper(state, dt=case["dt"])


def trial():
    started = time.perf_counter()
    advance(state, 0.0, case["steps"] * case["dt"])
    seconds = (time.perf_counter() - started) / case["steps"]
    return {"seconds": seconds, "counts": state.data.ravel().tolist()}


exchange.serve(trial)
