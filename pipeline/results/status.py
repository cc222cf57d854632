"""What a store holds, how far each part is, and whether it is intact. Every chunk is read."""

from typing import Any

import numpy as np

from ismcmc.reducer.sample import weighted_rows
from ismcmc.storage.chain import JumpChain
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.files import folder_bytes
from ismcmc.storage.group import DamagedError
from ismcmc.storage.store import Store


def _read_back(correction: StoredCorrection, chain: int, block: int, done: np.ndarray) -> None:
    """Read what has been written of a block, which raises `DamagedError` if it is damaged or lost."""
    if done.any():
        correction.read_block(chain, block, done)
    elif correction.was_written(chain, block):
        first_row = block * correction.block_rows
        correction.read(chain, "receipt", first_row, first_row + 1)


def _correction_status(store: Store, name: str, chains: dict[int, JumpChain], damage: list[str]) -> dict[str, Any]:
    """How far one correction is over the intact `chains`. A message for each damaged part is added to `damage`."""
    errors = []
    weighted = 0
    draws = 0
    record = None
    try:
        correction = store.correction(name)
        if correction.exists:
            record = correction.record
            for index, chain in chains.items():
                draws += correction.rows_for(len(chain.holding))
                for block, done in enumerate(weighted_rows(correction, index, chain)):
                    try:
                        _read_back(correction, index, block, done)
                        weighted += int(done.sum())
                    except DamagedError as error:
                        errors.append(str(error))
    except DamagedError as error:
        errors.append(str(error))
    damage += [f"{text} `ismcmc phase2 STORE --name {name}` computes that part again." for text in errors]
    whole_chains = len(chains) == store.chain_count and store.chains_complete
    return {
        "states": draws,
        "weighted": weighted,
        "complete": whole_chains and bool(record) and weighted == draws and not errors,
        "intact": not errors,
        "particles": record.particles if record else None,
        "settings": vars(record.settings).copy() if record else None,
    }


def store_status(store: Store) -> dict[str, Any]:
    """The object that `ismcmc status --json` prints. Its `damage` names each damaged part, with the remedy."""
    header = store.header
    damage = []
    goal = store.progress.goal
    try:
        # These are read only to find any damage.
        store.columns()
        store.timeline()
        store.newton_starts()
    except DamagedError as error:
        damage.append(f"{error} Only `ismcmc run --overwrite` can replace the data.")
    chains = []
    intact_chains = {}
    for index, chain in enumerate(store.chains()):
        entry = {"iterations": 0, "accepted_states": 0, "complete": False, "intact": False}
        try:
            entry |= {"iterations": chain.iteration, "accepted_states": chain.draw_count}
            chain.verify(store.burnin)
            intact_chains[index] = chain.jump_chain()
            entry |= {"complete": chain.iteration >= goal, "intact": True}
        except DamagedError as error:
            damage.append(f"{error} The command that made the store runs that chain again.")
        chains.append(entry)
    corrections = {name: _correction_status(store, name, intact_chains, damage) for name in store.begun_corrections()}
    return {
        "format": store.format,
        "versions": header.versions,
        "seed": header.config["seed"],
        "model": {key: value for key, value in header.config["model"].items() if value is not None},
        "rows": header.rows,
        "bytes": folder_bytes(store.path),
        "sampler": header.phase1.sampler,
        "iterations": goal,
        "chains": chains,
        "corrections": corrections,
        "complete": all(part["complete"] for part in (*chains, *corrections.values())),
        "intact": not damage,
        "damage": damage,
    }
