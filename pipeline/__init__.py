"""Exact Bayesian inference for state space models in two phases.

The public API is the names in `__all__`. They are imported on first use, so that the CLI starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ismcmc.base.version import __version__

if TYPE_CHECKING:
    from ismcmc import plots
    from ismcmc.api import open_store, run, run_phase1, run_phase2, run_study, simulate
    from ismcmc.assessing import check, compare, impact
    from ismcmc.assessment import Assessment
    from ismcmc.base.errors import InputError, RunError
    from ismcmc.base.settings import Phase1Options, Phase2Options
    from ismcmc.cluster.clients import Compute
    from ismcmc.fit import Fit
    from ismcmc.grouped_fit import GroupedFit
    from ismcmc.kernels.generator import euler_multinomial
    from ismcmc.model import Model
    from ismcmc.models.compartments import Compartments
    from ismcmc.models.diffusions import Diffusion
    from ismcmc.models.family import Family
    from ismcmc.models.general import LatentModel
    from ismcmc.models.linear import LinearGaussian, System
    from ismcmc.models.nonlinear import NonlinearGaussian
    from ismcmc.models.simulated import Simulator

_HOMES = {
    "Assessment": "assessment",
    "Compartments": "models.compartments",
    "Compute": "cluster.clients",
    "Diffusion": "models.diffusions",
    "Family": "models.family",
    "Fit": "fit",
    "GroupedFit": "grouped_fit",
    "InputError": "base.errors",
    "LatentModel": "models.general",
    "LinearGaussian": "models.linear",
    "Model": "model",
    "NonlinearGaussian": "models.nonlinear",
    "Phase1Options": "base.settings",
    "Phase2Options": "base.settings",
    "RunError": "base.errors",
    "Simulator": "models.simulated",
    "System": "models.linear",
    "check": "assessing",
    "compare": "assessing",
    "euler_multinomial": "kernels.generator",
    "impact": "assessing",
    "open_store": "api",
    "run": "api",
    "run_phase1": "api",
    "run_phase2": "api",
    "run_study": "api",
    "simulate": "api",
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
