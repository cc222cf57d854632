"""Exact Bayesian inference for state space models in two phases.

The public API is the names in `__all__`. They are imported on first use, so that the CLI starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ismcmc.base.version import __version__

if TYPE_CHECKING:
    from ismcmc import plots
    from ismcmc.api.assessment import Assessment
    from ismcmc.api.checks import check, compare, impact
    from ismcmc.api.fit import Fit
    from ismcmc.api.grouped_fit import GroupedFit
    from ismcmc.api.model import Model
    from ismcmc.api.runs import open_store, run, run_phase1, run_phase2, run_study, simulate
    from ismcmc.base.errors import InputError, RunError
    from ismcmc.base.settings import Phase1Options, Phase2Options
    from ismcmc.cluster.clients import Compute
    from ismcmc.kernels.random.generator import euler_multinomial
    from ismcmc.models.families.base import Family
    from ismcmc.models.latents.compartments import Compartments
    from ismcmc.models.latents.diffusions import Diffusion
    from ismcmc.models.latents.general import LatentModel
    from ismcmc.models.latents.linear import LinearGaussian, System
    from ismcmc.models.latents.nonlinear import NonlinearGaussian
    from ismcmc.models.latents.simulated import Simulator

# The module that defines each public name, for `__getattr__` to import.
_HOMES = {
    "Assessment": "api.assessment",
    "Compartments": "models.latents.compartments",
    "Compute": "cluster.clients",
    "Diffusion": "models.latents.diffusions",
    "Family": "models.families.base",
    "Fit": "api.fit",
    "GroupedFit": "api.grouped_fit",
    "InputError": "base.errors",
    "LatentModel": "models.latents.general",
    "LinearGaussian": "models.latents.linear",
    "Model": "api.model",
    "NonlinearGaussian": "models.latents.nonlinear",
    "Phase1Options": "base.settings",
    "Phase2Options": "base.settings",
    "RunError": "base.errors",
    "Simulator": "models.latents.simulated",
    "System": "models.latents.linear",
    "check": "api.checks",
    "compare": "api.checks",
    "euler_multinomial": "kernels.random.generator",
    "impact": "api.checks",
    "open_store": "api.runs",
    "run": "api.runs",
    "run_phase1": "api.runs",
    "run_phase2": "api.runs",
    "run_study": "api.runs",
    "simulate": "api.runs",
}
__all__ = [
    "Assessment",
    "Compartments",
    "Compute",
    "Diffusion",
    "Family",
    "Fit",
    "GroupedFit",
    "InputError",
    "LatentModel",
    "LinearGaussian",
    "Model",
    "NonlinearGaussian",
    "Phase1Options",
    "Phase2Options",
    "RunError",
    "Simulator",
    "System",
    "__version__",
    "check",
    "compare",
    "euler_multinomial",
    "impact",
    "open_store",
    "plots",
    "run",
    "run_phase1",
    "run_phase2",
    "run_study",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("ismcmc.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'ismcmc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ismcmc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
