"""Reading stored attributes as today's `records`, whichever release wrote them. docs/store.md lists the formats.

Reading changes nothing in a store, so the release that wrote it can go on using it until it is extended.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from ismcmc.base.settings import Phase2Settings
from ismcmc.storage.records import (
    AnchorRecord,
    CorrectionRecord,
    FilterRecord,
    GroupsHeader,
    Header,
    Progress,
    ProposalRecord,
    Start,
)

FORMAT = 3
Attributes = Mapping[str, Any]
Record = TypeVar("Record")


def stored_keys(kind: Any) -> dict[str, str]:
    """For each field of a kind of record, the key that it is stored under."""
    return {field.name: field.metadata.get("key", field.name) for field in dataclasses.fields(kind)}


def _from_known_keys(kind: type[Record], attributes: Attributes) -> Record:
    return kind(**{name: attributes[key] for name, key in stored_keys(kind).items() if key in attributes})


def _read_start(stored: Attributes) -> Start:
    """Format 1 knew one mode, and had no design points."""
    only_mode = {"z": stored["z"], "factor": stored["factor"], "log_mass": 0.0}
    return _from_known_keys(Start, {"probes": [], **stored, "modes": stored.get("modes") or [only_mode]})


def read_header(stored: Attributes) -> Header:
    """From the attributes of a run's root."""
    absent_from_older_formats: Attributes = {"levels": {}, "shares": [], "time_unit": None, "fell_back": False}
    exact_filter = stored["filter"] and FilterRecord(**{"mesh_error": 0.0} | stored["filter"])
    converted = {
        "priors": stored.get("priors") or stored["config"]["parameters"],
        "anchor": _from_known_keys(AnchorRecord, stored.get("anchor", {})),
        "filter": exact_filter,
        "start": _read_start(stored["start"]),
    }
    return _from_known_keys(Header, {**absent_from_older_formats, **stored, **converted})


def read_groups_header(stored: Attributes) -> GroupsHeader:
    """From the attributes of the root of a store of many series."""
    return _from_known_keys(GroupsHeader, stored)


def read_progress(stored: Attributes) -> Progress:
    """From the attributes of the group `chains`."""
    return _from_known_keys(Progress, stored)


def read_burnin(header: Header, read_stored_progress: Callable[[], Attributes]) -> int:
    """Format 2 could end burn-in early, and then has its length with the chains and not in its config."""
    given = header.config["phase1"]["burnin"]
    if given is not None:
        return given
    stored_progress = read_stored_progress()
    return stored_progress.get("burnin", stored_progress["most_burnin"])


def read_correction(stored: Attributes) -> CorrectionRecord:
    """From the attributes of a correction's group."""
    absent_from_older_formats = {
        "allocation": None,
        "tries": None,
        "round": 0,
        "misses_tails": False,
        "mesh_error": 0.0,
    }
    settings = Phase2Settings(**stored["settings"])
    return _from_known_keys(CorrectionRecord, {**absent_from_older_formats, **stored, "settings": settings})


def read_chain_proposal(stored: Attributes) -> ProposalRecord:
    """From the `proposal` in a chain's attributes, where formats 1 and 2 keep it.

    Format 1 had one Box-Cox scale, for all the components but the first `plain`.
    """
    if "plain" not in stored:
        return cast(ProposalRecord, stored)
    return {
        "weights": stored["weights"],
        "dfs": stored["dfs"],
        "means": stored["means"],
        "factors": stored["factors"],
        "scales": [-1 if k < stored["plain"] else 0 for k in range(len(stored["weights"]))],
        "knots": [],
        "powers": [stored["powers"]],
        "origins": [stored["origin"]],
    }


def as_attributes(record: Any) -> dict[str, Any]:
    """A record as the store keeps it. `dataclasses.asdict` would copy every number of a large proposal."""
    attributes = {}
    for name, key in stored_keys(record).items():
        value = getattr(record, name)
        attributes[key] = as_attributes(value) if dataclasses.is_dataclass(value) else value
    return attributes
