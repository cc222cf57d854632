"""Converting between stored attributes and the current `records`, whichever release wrote them.

docs/store.md lists the formats. Reading changes nothing in a store, so the release that wrote it can go on using it
until a later release extends it.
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

FORMAT = 3  # the store format that this release writes, and the newest that it reads
Attributes = Mapping[str, Any]
Record = TypeVar("Record")


def stored_keys(kind: Any) -> dict[str, str]:
    """Return {field name: stored key} for a record or its class."""
    return {field.name: field.metadata.get("key", field.name) for field in dataclasses.fields(kind)}


def _from_known_keys(kind: type[Record], attributes: Attributes) -> Record:
    """Return a record of this class. Unknown keys are ignored, and a field whose key is absent gets its default."""
    return kind(**{name: attributes[key] for name, key in stored_keys(kind).items() if key in attributes})


def _read_start(stored: Attributes) -> Start:
    """Return the `Start` in a root's attribute `start`. Format 1 knew only one mode, and had no design points."""
    only_mode = {"z": stored["z"], "factor": stored["factor"], "log_mass": 0.0}
    return _from_known_keys(Start, {"probes": [], **stored, "modes": stored.get("modes") or [only_mode]})


def read_header(stored: Attributes) -> Header:
    """Return the `Header` in the attributes of a run's root."""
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
    """Return the `GroupsHeader` in the attributes of the root of a store of many series."""
    return _from_known_keys(GroupsHeader, stored)


def read_progress(stored: Attributes) -> Progress:
    """Return the `Progress` in the attributes of the group `chains`."""
    return _from_known_keys(Progress, stored)


def read_burnin(header: Header, read_stored_progress: Callable[[], Attributes]) -> int:
    """Return the iterations of burn-in of each chain.

    Format 2 could end burn-in early. It then has the length in the attributes of the group `chains` and not in its
    config, and only then is `read_stored_progress` called to get them.
    """
    given = header.config["phase1"]["burnin"]
    if given is not None:
        return given
    stored_progress = read_stored_progress()
    return stored_progress.get("burnin", stored_progress["most_burnin"])


def read_correction(stored: Attributes) -> CorrectionRecord:
    """Return the `CorrectionRecord` in the attributes of a correction's group."""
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
    """Return the proposal in a chain's attribute `proposal`, where formats 1 and 2 keep it.

    Format 1 had a single Box-Cox scale. Its first `plain` components were on z itself, and the others on that scale.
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
    """Return a record as a dict under its stored keys, with nested records converted too.

    The values are not copied. `dataclasses.asdict` would copy every number of a large proposal.
    """
    attributes = {}
    for name, key in stored_keys(record).items():
        value = getattr(record, name)
        attributes[key] = as_attributes(value) if dataclasses.is_dataclass(value) else value
    return attributes
