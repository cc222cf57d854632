"""Random small models with the default settings, each against a grid. How often is the answer silently wrong?"""

import argparse
import collections
import json
import logging
import math
import multiprocessing
import os
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measure import print_table
from stress_answers import Answer, answer
from stress_cases import Case, random_case

import ismcmc
from ismcmc.study.replication import fit_in_memory

VERDICTS = ("right", "right, warned", "wrong, warned", "unfinished", "silently wrong", "has no mean, warned")
#: Warnings that say nothing against the estimates, and so excuse no wrong one.
_REMARKS = ("The posterior has several modes", "piles up at its prior's bound", "shapes the answer: with")
_SECONDS = 120  # of processor time


def _stored_answer(seed: int, folder: Path | None) -> Answer | None:
    if folder and (path := folder / f"{seed}.json").exists():
        return (fields := json.loads(path.read_text())) and Answer(*fields)
    found = answer(random_case(seed))
    if folder:
        path.write_text(json.dumps(found))
    return found


def _give_up(*_: Any) -> None:
    raise TimeoutError(f"unfinished after {_SECONDS} s")


def _summary(case: Case, seed: int) -> dict[str, Any]:
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, _SECONDS)
    try:
        problem = ismcmc.Model(**case.model_arguments())._problem.overridden({"seed": seed})
        return ismcmc.Fit(fit_in_memory(problem)[0]).summary()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _names(case: Case) -> list[str]:
    state = "level" if "sd_level" in case.parameters or case.latent == "spline" else "state"
    free = [name for name, prior in case.parameters.items() if isinstance(prior, str)]
    return [*free, f"{state}[1]", f"{state}[{len(case.y)}]"]


def _faults(case: Case, summary: dict[str, Any], exact: Answer) -> Iterator[str]:
    for name, mean, sd, error in zip(_names(case), *exact[:3], strict=True):
        row = summary["estimates"][name]
        if math.isinf(mean):
            yield f"{name} has no mean"
        elif None in (row["mean"], row["mcse"]) or row["mcse"] > 0.1 * sd:
            yield f"{name} is too rough to tell"
        elif abs(z := (row["mean"] - mean) / math.hypot(row["mcse"], error, 1e-4 * sd)) > 4:
            yield f"{name} is {row['mean']:.4g} for {mean:.4g} (z = {z:.1f})"
    found, error = (summary["diagnostics"]["log_marginal_likelihood" + end] for end in ("", "_se"))
    if found is not None and abs(found - exact.log_evidence) > 4 * math.hypot(error, exact.log_evidence_error):
        yield f"the log marginal likelihood is {found:.3f} ± {error:.3f} for {exact.log_evidence:.3f}"


def attempt(task: tuple[int, Path | None]) -> dict[str, Any] | None:
    logging.getLogger("ismcmc").setLevel(logging.ERROR)
    seed, case = task[0], random_case(task[0])
    if not (exact := _stored_answer(*task)):
        return None
    began, record = time.process_time(), {"seed": seed, "groups": [case.latent, case.family, *case.traits]}
    try:
        summary = _summary(case, seed)
    except Exception as error:
        return record | {"verdict": VERDICTS[3], "said": [repr(error)], "z": [], "seconds": time.process_time() - began}
    faults = list(_faults(case, summary, exact))
    warnings = [text for text in summary["warnings"] if not any(remark in text for remark in _REMARKS)]
    rows = [summary["estimates"][name] for name in _names(case)]
    scores = [
        (row["mean"] - mean) / math.hypot(row["mcse"], error, 1e-4 * sd)
        for row, mean, sd, error in zip(rows, *exact[:3], strict=True)
        if not warnings and math.isfinite(mean)
    ]
    record["remarks"] = [remark for remark in _REMARKS if any(remark in text for text in summary["warnings"])]
    verdict = VERDICTS[(2 if warnings else 4) if faults else bool(warnings)]
    if warnings and math.inf in exact.means:
        verdict = VERDICTS[5]
    return record | {"verdict": verdict, "said": faults + warnings, "z": scores, "seconds": time.process_time() - began}


def _report(records: list[dict[str, Any]], unanswered: int) -> None:
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for record in records:
        for group in ("all", *record["groups"]):
            counts[group][record["verdict"]] += 1
    rows = [[group, count.total(), *(count[v] for v in VERDICTS)] for group, count in sorted(counts.items())]
    print_table(["models", "count", *VERDICTS], rows)
    scores, seconds = np.concatenate([r["z"] for r in records]), [r["seconds"] for r in records]
    print(f"Without a warning, {np.mean(np.abs(scores) < 1.96):.1%} of {len(scores)} intervals hold the answer.")
    print("Remarks:", dict(collections.Counter(remark for r in records for remark in r.get("remarks", []))))
    print("Processor seconds: median {:.1f}, 95% {:.0f}, most {:.0f}.".format(*np.quantile(seconds, [0.5, 0.95, 1])))
    print(f"{unanswered} more were drawn and not run, because the grid did not settle.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=80_000, help="the first seed")
    parser.add_argument("--count", type=int, default=320)
    parser.add_argument("--seeds", type=int, nargs="*", help="only these")
    parser.add_argument("--answers", type=Path, help="a folder that keeps the grids' answers between runs")
    arguments = parser.parse_args()
    seeds, records = arguments.seeds or range(arguments.first, arguments.first + arguments.count), []
    if arguments.answers:
        arguments.answers.mkdir(exist_ok=True)
    with multiprocessing.get_context("spawn").Pool() as pool:
        for record in filter(None, pool.imap_unordered(attempt, [(seed, arguments.answers) for seed in seeds])):
            records.append(record)
            if record["verdict"] != VERDICTS[0] or record["seconds"] > 30:
                priors = [f"{k} ~ {v}" for k, v in random_case(record["seed"]).parameters.items() if isinstance(v, str)]
                about = ", ".join([*record["groups"], *priors])
                print(f"{record['seed']} ({about}; {record['seconds']:.0f} s): {record['verdict']}", flush=True)
                print("".join(f"    {text}\n" for text in record["said"]), end="", flush=True)
    _report(records, len(seeds) - len(records))


if __name__ == "__main__":
    main()
