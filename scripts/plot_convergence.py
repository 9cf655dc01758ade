"""Draws the variants' convergence for docs/solvers.md."""

import numpy as np
from docs_pages import save_figure

import unfold
from unfold.evaluation.plots import panels
from unfold.solvers import Method, StronglyConvex
from unfold.solvers.methods import METHODS

if __name__ == "__main__":
    rng, least = np.random.default_rng(0), 0.03
    left, _, right = np.linalg.svd(rng.normal(size=(100, 50)), full_matrices=False)
    problem, b = unfold.Lasso((left * np.geomspace(1, least, 50)) @ right, 0.003), rng.normal(size=100)
    optimum = unfold.solve(problem, b, "fista_restart", 1e-12, history=True).history.min()
    figure, (ax,) = panels(1, 1, 7.5, 4.2)
    for name, method in {**METHODS, "StronglyConvex(μ)": Method(momentum=StronglyConvex(least**2))}.items():
        history = unfold.solve(problem, b, method, tol=0, max_iter=700, history=True).history
        ax.semilogy(np.maximum(history / optimum - 1, 1e-17), label=name, linewidth=1.2)
    ax.set(xlabel="iteration", ylabel="relative objective gap", ylim=(1e-14, 1))
    ax.legend(frameon=False, fontsize="small", loc="lower left")
    save_figure(figure, "convergence")
