import numpy as np
import pandas as pd
import pytest
from oracles import gaussian_posterior, walk_covariance
from support import quick

import ismcmc

RNG = np.random.default_rng(2)
Y = np.cumsum(0.5 * RNG.standard_normal(40)) + RNG.standard_normal(40)
COUNTS = RNG.poisson(6, 24)


def fitted(y, family="gaussian", latent="structural", time=None, **given):
    options = {key: given.pop(key) for key in ("initial_variance", "period") if key in given}
    data = {"y": y} | ({} if time is None else {"t": time})
    model = ismcmc.Model(data, y="y", time=time and "t", latent=latent, family=family, parameters=given, **options)
    return quick(model, 300, 100)


def compared(*fits, **options):
    return ismcmc.compare(dict(zip("abc", fits, strict=False)), draws=200, progress=False, **options).summary()


def test_scores_differences_and_bayes_factors_agree_with_dense_algebra():
    sds, logs = {"a": 0.02, "b": 0.5, "c": 0.6}, {}
    found = compared(*(fitted(Y, sd_level=sd, sd_obs=1, initial_variance=4) for sd in sds.values()), start=5)
    for name, sd in sds.items():
        logs[name] = np.array([gaussian_posterior(Y[:n], 0, walk_covariance(n, sd, 4), 1)[0] for n in range(4, 41)])
    order = sorted(sds, key=lambda name: logs[name][0] - logs[name][-1])
    assert [model["name"] for model in found["models"]] == order
    for model in found["models"]:
        own, gaps = logs[model["name"]], np.diff(logs[model["name"]] - logs[order[0]])
        assert [model["log_score"], model["difference"]] == pytest.approx([own[-1] - own[0], gaps.sum()], abs=1e-6)
        assert model["log_bayes_factor"] == pytest.approx(own[-1] - max(v[-1] for v in logs.values()), abs=1e-6)
        centred = gaps - gaps.mean()  # Newey and West's sum, to lag 3
        lagged = sum(2 * (1 - k / 4) * centred[k:] @ centred[:-k] * 36 / (36 - k) for k in (1, 2, 3))
        assert model["difference_se"] == pytest.approx(
            np.sqrt((centred @ centred + max(lagged, 0)) * 36 / 35), rel=0.02
        )
    assert found["verdict"].startswith(f"{order[0]} forecasts best, but by too little to tell it from {order[1]}")
    assert not found["warnings"]
    assert compared(*(fitted(Y, sd_level=sd, sd_obs=0.1) for sd in (0.01, 2)), start=40)["verdict"].startswith(
        "No verdict"
    )


def test_other_data_are_refused():
    one = fitted(Y, sd_level=0.5, sd_obs=1)
    for other, words in ((Y[:-1], "40 observed rows of 1 series against 39"), (Y + (np.arange(40) == 6), "row 7")):
        with pytest.raises(ismcmc.InputError, match=words):
            compared(one, fitted(other, sd_level=0.5, sd_obs=1))
    with pytest.raises(ismcmc.InputError, match="at least two"):
        ismcmc.compare([one])


def test_a_gap_may_have_rows_in_one_model_and_none_in_the_other():
    times, rho = [t for t in range(1, 44) if t not in (3, 20, 21)], np.exp(-0.3)
    stepped = fitted(Y, latent="ar1", time=times, mu=0, rho=rho, sigma=((1 - rho**2) / 0.6) ** 0.5, sd_obs=1)
    found = compared(stepped, fitted(Y, latent="ou_exact", time=times, mu=0, rate=0.3, sigma=1, sd_obs=1), start=10)
    assert len(found["rows"]) == 32 and found["models"][1]["difference"] == pytest.approx(0, abs=1e-6)


def test_it_says_when_a_comparison_means_nothing():
    def warnings(*fits):
        found = compared(*fits, start=20)
        return " ".join(found["warnings"]), [model["log_bayes_factor"] for model in found["models"]]

    level = fitted(Y, sd_level=0.5, sd_obs=1, initial_variance="diffuse")
    text, factors = warnings(level, fitted(Y, "student_t", sd_level=0.4, sd_obs=1, df=9, initial_variance="diffuse"))
    assert "diffuse" not in text and None not in factors
    for other in ({"sd_slope": 0.1, "initial_variance": "diffuse"}, {"initial_variance": 4}):
        text, factors = warnings(level, fitted(Y, sd_level=0.5, sd_obs=1, **other))
        assert "diffuse starts differ" in text and factors == [None, None]
    on_logs = fitted(COUNTS, "poisson", sd_level=0.1, initial_variance="diffuse")
    text, factors = warnings(on_logs, fitted(COUNTS, sd_level=0.5, sd_obs=2, initial_variance="diffuse"))
    assert "others densities" in text and factors == [None, None]
    proper = {"sd_level": 0.5, "sd_obs": 1, "initial_variance": 100}
    assert "Each vague state" in warnings(fitted(Y, **proper), fitted(Y, period=4, sd_seasonal=0, **proper))[0]


def test_the_command(cli, vans, tmp_path):
    stores = [tmp_path / "plain", tmp_path / "_$wide$"]
    cli("run", vans, "--store", stores[0])
    cli("run", vans, "--store", stores[1], "--set=model.family=negative_binomial", "--set=parameters.dispersion=1")
    options = ["--from", 175, "--draws", 200]
    found = cli("compare", *stores[::-1], *options, "--json", "--out", tmp_path / "ranks.csv").json
    assert [model["name"] for model in found["models"]] == list(map(str, stores))
    assert list(pd.read_csv(tmp_path / "ranks.csv").marginal_rank) == [1, 2]
    assert found["models"][0]["log_score"] == cli("check", stores[0], *options, "--json").json["log_score"]
    assert "by over two standard errors" in cli("compare", *stores, *options).out
    cli("report", stores[1], "--out", tmp_path / "report.html")
    assert "Comparison of models" in (tmp_path / "report.html").read_text()
    assert "twice" in cli("compare", stores[0], stores[0]).err
