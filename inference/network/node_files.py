"""A radar node's whole state on disk, as a NumPy archive without pickles."""

import dataclasses
import json
import zipfile
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from mrblat.inference.message_passing import algorithm
from mrblat.inference.message_passing.algorithm import State
from mrblat.inference.message_passing.settings import TrackerSettings
from mrblat.inference.network.inbox import Inbox, Slot
from mrblat.inference.network.opening import Opening
from mrblat.inference.network.wire_format import Message
from mrblat.models.signals.echoes import Sensors
from mrblat.models.signals.reduction import Reducer
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, atomic_path, check_format_version, existing_file, naming, prepare_file
from mrblat.models.support.limits import MOST_ARRAY_BYTES, check_bytes
from mrblat.models.support.plain_values import plain
from mrblat.models.terms.prior import Prior

FORMAT_VERSION = 1


class Identity(NamedTuple):
    """What a node is given once."""

    radar: int
    radars: int
    sensors: Sensors
    reducer: Reducer | None
    start: np.ndarray
    prior: Prior
    settings: TrackerSettings


class Snapshot(NamedTuple):
    identity: Identity
    state: State
    inbox: Inbox
    clock: dict[str, Any]
    opening: Opening
    last_iq: np.ndarray | None
    """The newest raw pulse, to tell a frozen buffer by. It is optional in format version 1."""


def _named(state: State) -> dict[str, Any]:
    return {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _texts(messages: dict[int, Message]) -> list[str]:
    return [message.to_bytes().hex() for message in messages.values()]


def _messages(texts: Iterable[str]) -> dict[int, Message]:
    return {message.radar: message for message in map(Message.from_bytes, map(bytes.fromhex, texts))}


def _slot_rows(slots: dict[int, Slot]) -> list[tuple[Any, ...]]:
    return [(pulse, *slot[:3], _texts(slot.messages)) for pulse, slot in slots.items()]


def _slots(rows: Iterable[Any]) -> dict[int, Slot]:
    return {pulse: Slot(serial, time, slack, _messages(texts)) for pulse, serial, time, slack, texts in rows}


def _opening(facts: dict[str, Any], slots: dict[int, Slot]) -> Opening:
    """The entry is optional in format version 1."""
    if "opening" not in facts:
        return Opening.within(slots)
    saved = _slots(facts["opening"]["slots"])
    return Opening({pulse: slots.get(pulse, slot) for pulse, slot in saved.items()}, facts["opening"]["is_open"])


def save(path: PathLike, snapshot: Snapshot) -> None:
    identity, inbox = snapshot.identity, snapshot.inbox
    facts = {
        "radar": int(identity.radar),
        "radars": int(identity.radars),
        "prior": plain(dataclasses.asdict(identity.prior)),
        "settings": identity.settings.model_dump(),
        "clock": snapshot.clock,
        "counts": inbox.counts,
        "slots": _slot_rows(inbox.slots),
        "opening": {"slots": _slot_rows(snapshot.opening.slots), "is_open": snapshot.opening.is_open},
        "waiting": [(pulse, _texts(messages)) for pulse, messages in inbox.waiting.items()],
    }
    arrays = _named(snapshot.state) | {f"sensors.{name}": part for name, part in identity.sensors._asdict().items()}
    if identity.reducer is not None:
        arrays |= {f"reducer.{name}": getattr(identity.reducer, name) for name in Reducer._fields[1:]}
    if snapshot.last_iq is not None:
        arrays["last_iq"] = snapshot.last_iq
    with atomic_path(prepare_file(path, (".npz",))) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, node=json.dumps(facts), start=identity.start, **arrays)


def load(path: PathLike) -> Snapshot:
    path = existing_file(path, "the file that `save` wrote")
    with naming(path):
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                assert archive.zip is not None
                size = sum(member.file_size for member in archive.zip.infolist())
                check_bytes("The node", size, MOST_ARRAY_BYTES, "Check that it is the right file.")
                check_format_version(archive["format_version"], FORMAT_VERSION)
                return _snapshot(archive, json.loads(str(archive["node"])))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            raise InputError(f"It is not a whole saved node ({error!r}). Start the node afresh.") from error


def _snapshot(archive: Any, facts: dict[str, Any]) -> Snapshot:
    settings, sensors = (
        TrackerSettings(**facts["settings"]),
        Sensors(*(archive[f"sensors.{n}"] for n in Sensors._fields)),
    )
    reducer = None
    if "reducer.basis" in archive:
        reducer = Reducer(sensors, archive["reducer.samples"], archive["reducer.basis"], int(archive["reducer.width"]))
    form, slots = algorithm.init(2, settings), _slots(facts["slots"])
    return Snapshot(
        Identity(
            facts["radar"], facts["radars"], sensors, reducer, archive["start"], Prior(**facts["prior"]), settings
        ),
        jax.tree.unflatten(jax.tree.structure(form), [archive[name] for name in _named(form)]),
        Inbox(
            facts["radars"],
            settings.lag,
            slots,
            {pulse: _messages(texts) for pulse, texts in facts["waiting"]},
            facts["counts"],
        ),
        facts["clock"],
        _opening(facts, slots),
        archive.get("last_iq"),
    )
