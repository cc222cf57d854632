import csv

import numpy as np
import pandas as pd
import pytest

import ismcmc
from ismcmc.report.export import write_table

SHORT = {"chains": 2, "iterations": 500, "burnin": 300}


def csv_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.fixture(scope="module")
def model():
    counts = np.random.default_rng(0).poisson(6, 20)
    series = pd.Series(counts, pd.period_range("2001Q1", periods=20, freq="Q"), name="=cmd()")
    return ismcmc.Model(series, latent="structural", family="poisson", parameters={"sd_level": "halfnormal(1)"})


@pytest.fixture(scope="module")
def fit(model):
    return ismcmc.run(model, phase1=SHORT, phase2={"particles": 8}, compute=ismcmc.Compute(1), progress=False)


@pytest.mark.parametrize("text", ["=cmd()", "+a", "-a+1", "@sum", " =a", "\t=a"])
def test_a_formula_stays_text_in_headers_and_cells(tmp_path, text):
    (header,), (cell,) = csv_rows(write_table(pd.DataFrame({text: [text]}), tmp_path / "a.csv"))
    assert header == cell
    assert cell.startswith("'") and cell.replace("'", "") == text


def test_a_formula_stays_text_where_semicolons_split_cells(tmp_path):
    assert csv_rows(write_table(pd.DataFrame({"a;=b": [1]}), tmp_path / "a.csv"))[0] == ["a;'=b"]


def test_numbers_stay_numbers_to_the_last_bit(tmp_path):
    frame = pd.DataFrame({"t": ["-1", "0", "1", "2"], "x": [3.0, -2.0, np.nan, -1 / 3]})
    rows = csv_rows(write_table(frame, tmp_path / "a.csv"))
    assert rows[1:] == [["-1", "3"], ["0", "-2"], ["1", ""], ["2", repr(-1 / 3)]]


@pytest.mark.parametrize("label", ["1969", "1969Q2", "1969-03"])
def test_periods_are_written_as_their_labels(tmp_path, label):
    frame = pd.DataFrame({"time": [pd.Period(label)], "=x": [1.5]})
    assert csv_rows(write_table(frame, tmp_path / "a.csv"))[1] == [label, "1.5"]
    assert pd.read_parquet(write_table(frame, tmp_path / "a.PARQUET")).to_dict("list") == {"time": [label], "=x": [1.5]}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.xlsx", ".csv or .parquet"),
        ("store/deep/a.csv", "inside the store"),
        ("link/a.csv", "inside the store"),
        ("folder.csv", "a folder"),
        ("file/a.csv", "Cannot write"),
    ],
)
def test_a_bad_place_is_refused_and_nothing_is_left(tmp_path, name, message):
    (tmp_path / "store").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "store")
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "file").touch()
    before = set(tmp_path.rglob("*"))
    with pytest.raises(ismcmc.InputError, match=message):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / name, tmp_path / "store")
    assert set(tmp_path.rglob("*")) == before


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    out = write_table(pd.DataFrame({"old": [1]}), tmp_path / "a.csv")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(ismcmc.InputError, match="No space"):
        write_table(pd.DataFrame({"new": [2]}), out)
    assert list(tmp_path.iterdir()) == [out] and out.read_text() == "old\n1\n"


def test_the_summary_and_the_weighted_draws_agree(fit, tmp_path):
    summary = pd.read_parquet(fit.export(tmp_path / "summary.parquet")).set_index("quantity")
    draws = pd.read_csv(fit.export(tmp_path / "draws.csv", "draws"))
    assert summary.loc["sd_level", "mean"] == fit.estimates["sd_level"]["mean"]
    assert draws["weight"] @ draws["sd_level"] == pytest.approx(summary.loc["sd_level", "mean"])
    assert set(draws["chain"]) == {0, 1} and set(draws["posterior"]) == {"exact"}


def test_states_and_fitted_values_carry_the_dates(fit, tmp_path):
    states = pd.read_csv(fit.export(tmp_path / "states.csv", "states"))
    assert states["time"].tolist()[::19] == ["2001Q1", "2005Q4"]
    assert states["mean"].iloc[-1] == pytest.approx(fit.estimates["level[20]"]["mean"])
    fitted = pd.read_csv(fit.export(tmp_path / "fitted.csv", "fitted"))
    assert set(fitted["quantity"]) == {"'=cmd()", "'=cmd()_mean"}


@pytest.mark.parametrize("table", ["summary", "states", "draws", "fitted"])
def test_approximate_results_are_marked_in_every_row(model, tmp_path, table):
    fit = ismcmc.run_phase1(model, tmp_path / "store", phase1=SHORT, workers=1, progress=False)
    assert set(pd.read_csv(fit.export(tmp_path / "a.csv", table))["posterior"]) == {"approximate"}


def test_an_unknown_table_suggests_the_nearest(fit, tmp_path):
    with pytest.raises(ismcmc.InputError, match="Did you mean 'states'"):
        fit.export(tmp_path / "a.csv", "state")
