"""The report's plots. Each takes a `Fit` and returns a matplotlib Figure that is not registered with pyplot."""

from typing import Any

from matplotlib.figure import Figure

from ismcmc.api.fit import Fit, result_of
from ismcmc.report import figures
from ismcmc.report.figures import Names

__all__ = ["coefficients", "data", "fitted", "parameters", "states", "traces", "variance", "weights"]


def data(fit: Fit, names: Names = None) -> Figure:
    """The observations. It works on an opened store even if your own model code was not given.

    Parameters
    ----------
    fit : Fit
        The result to draw.
    names : str or list of str, optional
        The series to show; by default all.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ismcmc.plots.data(fit).savefig("data.png")
    """
    return figures.data(result_of(fit), names)


def fitted(fit: Fit, horizon: int = 0, future: Any = None, names: Names = None, *, seed: int = 0) -> Figure:
    """The data, the fitted mean (for returns, the scale) and replicated observations, and a forecast.

    Parameters
    ----------
    fit : Fit
        The result to draw.
    horizon : int, default 0
        The number of rows to forecast.
    future : DataFrame, dict or path, optional
        The coming times, and their covariates, exposures or trials where the model reads any.
    names : str or list of str, optional
        The series to show; by default all.
    seed : int, default 0
        The seed of the simulation.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ismcmc.plots.fitted(fit, horizon=3).savefig("fitted.png")
    """
    return figures.fitted(result_of(fit), horizon, future, names, seed=seed)


def states(fit: Fit, names: Names = None) -> Figure:
    """The mean and the 95% interval of each latent state over time.

    Parameters
    ----------
    fit : Fit
        The result to draw.
    names : str or list of str, optional
        The latent states to show; by default all.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ismcmc.plots.states(fit, "level").savefig("states.png")
    """
    return figures.states(result_of(fit), names)


def parameters(fit: Fit, names: Names = None) -> Figure:
    """The prior, and the approximate and corrected posterior, of each free parameter.

    Parameters
    ----------
    fit : Fit
        The result to draw.
    names : str or list of str, optional
        The parameters to show; by default all.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ismcmc.plots.parameters(fit).savefig("parameters.png")
    """
    return figures.parameters(result_of(fit), names)


def coefficients(fit: Fit, names: Names = None) -> Figure:
    """The median and the 95% interval of each covariate's coefficient, in one panel.

    Parameters
    ----------
    fit : Fit
        The result to draw.
    names : str or list of str, optional
        The coefficients to show, such as ``"beta_rain"``; by default all.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> table = {"cases": [2, 0, 3, 5, 4, 9], "sky": ["sun", "sun", "rain", "fog", "sun", "rain"]}
    >>> keys = {"latent": "structural", "family": "poisson", "parameters": {"sd_level": 0.1, "beta": "normal(0, 1)"}}
    >>> model = ismcmc.Model(table, y="cases", covariates="sky", **keys)
    >>> ismcmc.plots.coefficients(ismcmc.run(model, progress=False)).savefig("coefficients.png")
    """
    return figures.coefficients(result_of(fit), names)


def traces(fit: Fit, names: Names = None) -> Figure:
    """The first eight chains after burn-in, before any correction, at evenly spaced iterations.

    Parameters
    ----------
    fit : Fit
        The result to draw.
    names : str or list of str, optional
        The parameters to show; by default all.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ismcmc.plots.traces(fit).savefig("traces.png")
    """
    return figures.traces(result_of(fit), names)


def weights(fit: Fit) -> Figure:
    """Each accepted draw's correction weight, relative to the mean: in the chains' order, and as a histogram.

    Parameters
    ----------
    fit : Fit
        The result to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ismcmc.plots.weights(fit).savefig("weights.png")
    """
    return figures.weights(result_of(fit))


def variance(fit: Fit, names: Names = None) -> Figure:
    """The sources of the Monte Carlo variance of each estimate.

    Parameters
    ----------
    fit : Fit
        The result to draw.
    names : str or list of str, optional
        The estimates to show; by default all.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> ismcmc.plots.variance(fit).savefig("variance.png")
    """
    return figures.variance(result_of(fit), names)
