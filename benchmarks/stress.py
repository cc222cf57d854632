"""Random models with the default settings, each against an independent answer. How often is one silently wrong?

The first tier has small, awkward models of every family, against grids. The second has Gaussian ones with up to 40
parameters, against long chains. The third has small epidemics, against exact recursions.
Faults go by seed, so each model is fitted with several.
"""

import argparse
import collections
import itertools
import json
import logging
import math
import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measure import print_table
from stress_answers import Answer, answer
from stress_cases import Case, random_case
from stress_compartments import epidemic_answer, random_epidemic
from stress_large_answers import large_answer
from stress_large_cases import LargeCase, random_large_case

import ismcmc
from ismcmc.study.replication import fit_in_memory

VERDICTS = ("right", "right, warned", "wrong, warned", "unfinished", "silently wrong", "has no mean, warned")
#: Warnings that say nothing against the estimates, and so excuse no wrong one.
_REMARKS = ("The posterior has several modes", "piles up at its prior's bound", "shapes the answer: with")
_SECONDS = 120  # of processor time


class Tier(NamedTuple):
    case: Callable[[int], Any]
    answer: Callable[[Any], Answer | None]
    seeds: range  # no change to ismcmc was tried on these


TIERS = {
    1: Tier(random_case, answer, range(90_000, 90_200)),
    2: Tier(random_large_case, large_answer, range(1101, 1307)),
    3: Tier(random_epidemic, epidemic_answer, range(3080, 3120)),
}


class Task(NamedTuple):
    tier: int
    seed: int
    fits: int
    answers: Path | None


def _stored_answer(task: Task) -> Answer | None:
    tier, path = TIERS[task.tier], task.answers and task.answers / f"{task.seed}.json"
    if path and path.exists():
        return (fields := json.loads(path.read_text())) and Answer(*fields)
    found = tier.answer(tier.case(task.seed))
    if path:
        path.write_text(json.dumps(found))
    return found


def _give_up(*_: Any) -> None:
    raise TimeoutError(f"unfinished after {_SECONDS} s")


def _summary(case: Case | LargeCase, seed: int) -> dict[str, Any]:
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, _SECONDS)
    try:
        problem = ismcmc.Model(**case.model_arguments())._problem.overridden({"seed": seed})
        return ismcmc.Fit(fit_in_memory(problem)[0]).summary()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _faults(case: Case | LargeCase, summary: dict[str, Any], exact: Answer) -> Iterator[str]:
    for name, mean, sd, error in zip(case.quantities, *exact[:3], strict=True):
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


def _judged(case: Case | LargeCase, seed: int, exact: Answer) -> dict[str, Any]:
    began, record = time.process_time(), {"fit": seed, "groups": case.groups}
    try:
        summary = _summary(case, seed)
    except Exception as error:
        return record | {"verdict": VERDICTS[3], "said": [repr(error)], "z": [], "seconds": time.process_time() - began}
    faults = list(_faults(case, summary, exact))
    warnings = [text for text in summary["warnings"] if not any(remark in text for remark in _REMARKS)]
    rows = [summary["estimates"][name] for name in case.quantities]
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


def attempts(task: Task) -> list[dict[str, Any]]:
    """A record for each fit; none if the model has no answer."""
    logging.getLogger("ismcmc").setLevel(logging.ERROR)
    if not (exact := _stored_answer(task)):
        return []
    case = TIERS[task.tier].case(task.seed)
    return [{"seed": task.seed} | _judged(case, task.seed + 10**6 * fit, exact) for fit in range(task.fits)]


def _report(records: list[dict[str, Any]], unanswered: int) -> None:
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for record in records:
        for group in ("all", *record["groups"]):
            counts[group][record["verdict"]] += 1
    rows = [[group, count.total(), *(count[v] for v in VERDICTS)] for group, count in sorted(counts.items())]
    print_table(["models", "fits", *VERDICTS], rows)
    scores, seconds = np.concatenate([r["z"] for r in records]), [r["seconds"] for r in records]
    print(f"Without a warning, {np.mean(np.abs(scores) < 1.96):.1%} of {len(scores)} intervals hold the answer.")
    print("Remarks:", dict(collections.Counter(remark for r in records for remark in r.get("remarks", []))))
    print("Processor seconds: median {:.1f}, 95% {:.0f}, most {:.0f}.".format(*np.quantile(seconds, [0.5, 0.95, 1])))
    print(f"{unanswered} more models were drawn and not run, because their answers did not converge.")


def _show(record: dict[str, Any], tier: Tier) -> None:
    priors = [prior for prior in tier.case(record["seed"]).parameters.values() if isinstance(prior, str)]
    about = ", ".join([*record["groups"], *dict.fromkeys(priors)])
    print(f"{record['seed']}, fitted with {record['fit']} ({about}; {record['seconds']:.0f} s): {record['verdict']}")
    print("".join(f"    {text}\n" for text in record["said"]), end="", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tier", type=int, choices=list(TIERS), default=1)
    parser.add_argument("--first", type=int, help="the first model's seed")
    parser.add_argument("--count", type=int)
    parser.add_argument("--seeds", type=int, nargs="*", help="only these models")
    parser.add_argument("--fits", type=int, default=3, help="of each model")
    parser.add_argument("--answers", type=Path, help="a folder that keeps a tier's answers between runs")
    arguments = parser.parse_args()
    tier, records = TIERS[arguments.tier], []
    first = tier.seeds[0] if arguments.first is None else arguments.first
    seeds = arguments.seeds or range(first, first + (arguments.count or len(tier.seeds)))
    if arguments.answers:
        arguments.answers.mkdir(exist_ok=True)
    tasks = [Task(arguments.tier, seed, arguments.fits, arguments.answers) for seed in seeds]
    with multiprocessing.get_context("spawn").Pool() as pool:
        for record in itertools.chain.from_iterable(pool.imap_unordered(attempts, tasks)):
            records.append(record)
            if record["verdict"] != VERDICTS[0] or record["seconds"] > 30:
                _show(record, tier)
    _report(records, len(seeds) - len(records) // arguments.fits)


if __name__ == "__main__":
    main()
