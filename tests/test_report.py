import base64
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ismcmc
from ismcmc import plots
from ismcmc.report import html
from ismcmc.report.density import bin_edges, smooth_density
from ismcmc.report.variance import advice, variance_shares

NAME = "<script>$\\nosuch{$ & co"
SHORT = {"chains": 2, "iterations": 700, "burnin": 300}
MONTHS = pd.period_range("2001-01", periods=40, freq="M")
COUNTS = np.random.default_rng(0).poisson(np.linspace(3, 12, 40))
OWN_FAMILY = """
import math, pathlib, ismcmc
pathlib.Path(__file__).with_name("was_run").touch()
def log_density(y, signal):
    return y * signal - math.exp(signal)
def simulate(signal, rng):
    return rng.poisson(math.exp(signal))
counts = ismcmc.Family(log_density, simulate=simulate)
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.images, self.text = set(), [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "img":
            self.images.append(base64.b64decode(dict(attributes)["src"].partition(",")[2]))

    def handle_data(self, data):
        self.text += data


def counts_model(data=None, **options):
    data = pd.Series(COUNTS, MONTHS, name=NAME) if data is None else data
    usual = {"latent": "structural", "family": "poisson", "parameters": {"sd_level": "halfnormal(1)"}}
    return ismcmc.Model(data, **usual | options)


def run(model, store=None, phase1=None, **phase2):
    phases = {"phase1": SHORT | (phase1 or {}), "phase2": {"particles": 8} | phase2}
    return ismcmc.run(model, store, **phases, compute=ismcmc.Compute(1), progress=False)


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


@pytest.fixture(autouse=True)
def coarse_images(monkeypatch):
    monkeypatch.setattr(html, "_DPI", 40)


@pytest.fixture(scope="module")
def fit():
    data = pd.DataFrame({NAME: COUNTS, "$\\x{$": np.arange(40) % 2}, MONTHS)
    parameters = {"sd_level": "halfnormal(1)", "beta_$\\x{$": "normal(0, 1)"}
    return run(counts_model(data, y=NAME, covariates="$\\x{$", parameters=parameters))


def test_the_page_is_self_contained_and_names_stay_text(fit, cli, tmp_path):
    assert cli("report", fit.path, "--out", tmp_path / "a.html").status == 0
    page = Page(tmp_path / "a.html")
    assert len(page.images) == 7 and all(image.startswith(b"\x89PNG") for image in page.images)
    assert all(link.startswith("data:") for link in page.links)
    assert "script" not in page.tags and NAME in page.text
    assert page.text.index("Exact posterior") < page.text.index("would help") < page.text.index("Data and fit")


def test_every_part_of_a_page_escapes_its_text(fit, tmp_path):
    text = '"><b>x</b>'
    parts = [html.heading(text), html.paragraph(text), html.table([text], [[text]]), html.figure(plots.data(fit), text)]
    page = Page(html.write_page(html.document(text, parts), tmp_path / "a.html"))
    assert "b" not in page.tags and page.text.count(text) == 7


def test_a_bad_place_is_refused(fit, tmp_path):
    with pytest.raises(ismcmc.InputError, match="inside the store"):
        fit.report(fit.path / "a.html")
    with pytest.raises(ismcmc.InputError, match=r"End the name in \.html"):
        fit.report(tmp_path / "data.csv")


def test_the_fit_and_the_forecast_are_drawn_at_their_dates(fit):
    future = {"$\\x{$": [0, 1, 0]}
    drawn = lines(plots.fitted(fit, 3, future).axes[0])
    np.testing.assert_array_equal(drawn["Data"].get_ydata(), COUNTS)
    np.testing.assert_array_equal(drawn["Fitted mean, median"].get_xdata(), MONTHS.to_timestamp())
    assert drawn["Forecast mean, median"].get_xdata()[0] == np.datetime64("2004-05-01")
    expected = fit.predict(3, future).xs(f"{NAME}_mean")["q50"]
    np.testing.assert_array_equal(drawn["Forecast mean, median"].get_ydata(), expected)


def test_the_densities_have_the_estimated_means(fit):
    drawn, row = lines(plots.parameters(fit, "sd_level").axes[0]), fit.estimates["sd_level"]
    for label, field in (("Corrected posterior", "mean"), ("Approximate posterior", "approx_mean")):
        x, density = drawn[label].get_data()
        assert np.trapezoid(x * density, x) == pytest.approx(row[field], abs=0.1 * row["sd"])


def test_a_density_follows_the_weights_up_to_a_bound():
    values = np.random.default_rng(0).uniform(0, 5, 50_000)
    draws = (values, stats.halfnorm.pdf(values))
    edges = bin_edges([draws], 0, np.inf)
    assert edges[0] == 0
    np.testing.assert_allclose(smooth_density(draws, edges), stats.halfnorm.pdf(edges[1:]), atol=0.05)


def test_plots_show_in_a_notebook_without_pyplot(fit):
    code = (
        "import sys, ismcmc; figure = ismcmc.plots.traces(ismcmc.open_store(sys.argv[1]));"
        "assert figure._repr_png_()[1:4] == b'PNG' and 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, str(fit.path)], check=True)


def test_the_advice_follows_the_noise_of_the_weights(fit):
    noisy = run(counts_model(), weighting="bsf", particles=30)
    assert advice(fit._result).startswith("More iterations would help")
    assert advice(noisy._result).startswith("More particles would help")
    shares = variance_shares(noisy._result)["sd_level"]
    assert sum(shares) == pytest.approx(1) and min(shares) >= 0
    assert shares.filter_noise > 10 * variance_shares(fit._result)["sd_level"].filter_noise


def test_an_uncorrected_store_is_marked_approximate(tmp_path):
    fit = ismcmc.run_phase1(counts_model(), tmp_path / "store", phase1=SHORT, workers=1, progress=False)
    page = Page(fit.report(tmp_path / "a.html", horizon=1))
    assert page.text.index("APPROXIMATE") < page.text.index("Data and fit") and "Exact posterior" not in page.text
    figure = plots.parameters(fit)
    assert list(lines(figure.axes[0])) == ["Approximate posterior"] and "APPROXIMATE" in figure.get_supxlabel()
    with pytest.raises(ismcmc.InputError, match="no weights"):
        plots.weights(fit)


@pytest.mark.parametrize("sampler", ["pm", "da"])
def test_an_exact_chain_has_no_correction_to_show(tmp_path, sampler):
    fit = run(counts_model(), phase1={"sampler": sampler})
    page = Page(fit.report(tmp_path / "a.html"))
    assert len(page.images) == 5 and "Exact posterior" in page.text and "APPROXIMATE" not in page.text
    assert list(lines(plots.parameters(fit).axes[0])) == ["Exact posterior"]


def test_signed_weights_are_drawn_with_their_signs(tmp_path):
    parameters = {"drift": 0.0, "volatility": "halfnormal(0.5)", "sd_obs": 0.3}
    model = ismcmc.Model([0.1, 0.5, 0.2, -0.4, 0.0], latent="gbm", family="gaussian", parameters=parameters)
    fit = run(model, phase1={"level": 1, "particles": 20}, weighting="multilevel", level=6)
    page = Page(fit.report(tmp_path / "a.html"))
    assert len(page.images) == 6 and "Some weights are negative" in page.text
    drawn = lines(plots.weights(fit).axes[0])["Accepted draws"].get_ydata()
    np.testing.assert_array_equal(np.sign(drawn), np.sign(fit._result.reducer.sample.weights))


def test_several_series_and_no_free_parameter(tmp_path):
    data = {"level": COUNTS, "b": COUNTS[::-1]}
    fit = run(counts_model(data, y=["level", "b"], parameters={"sd_level": 0.1}))
    assert "Every parameter is fixed" in Page(fit.report(tmp_path / "a.html", horizon=2)).text
    axes = plots.fitted(fit).axes
    assert [ax.get_ylabel() for ax in axes] == ["level", "b"] and all(len(ax.collections) == 2 for ax in axes)


def test_own_code_runs_only_when_it_is_named(tmp_path):
    code, marker = tmp_path / "mine.py", tmp_path / "was_run"
    code.write_text(OWN_FAMILY)
    run(counts_model(family=f"{code}:counts"), tmp_path / "store")
    marker.unlink()
    page = Page(ismcmc.open_store(tmp_path / "store").report(tmp_path / "a.html", horizon=2))
    assert not marker.exists()
    assert len(page.images) == 6 and "left out, and the forecast with it" in page.text and "--model" in page.text
    named = ismcmc.open_store(tmp_path / "store", model=code)
    assert "left out" not in Page(named.report(tmp_path / "a.html", horizon=2)).text and marker.exists()


def test_a_general_latent_model_has_no_band_and_no_states_until_corrected(tmp_path):
    def log_likelihood(mu):
        return -0.5 * mu**2

    def weighting(mu, rng):
        return -0.5 * mu**2, rng.normal(mu, 1, 3)

    latent = ismcmc.LatentModel(log_likelihood, weighting)
    model = ismcmc.Model([1.0, 2.0], latent=latent, parameters={"mu": "normal(0, 1)"})
    fit = ismcmc.run_phase1(model, tmp_path / "store", phase1=SHORT, workers=1, progress=False)
    assert "The states are left out" in Page(fit.report(tmp_path / "a.html")).text
    fit = ismcmc.run_phase2(tmp_path / "store", model=model, compute=ismcmc.Compute(1), progress=False)
    text = Page(fit.report(tmp_path / "a.html")).text
    assert "The fitted band is left out" in text and "The states are left out" not in text
