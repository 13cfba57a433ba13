"""A radar node's whole state on disk, as a NumPy archive without pickles."""

import json
import zipfile
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from mrblat.inference.message_passing import algorithm
from mrblat.inference.message_passing.algorithm import State
from mrblat.inference.message_passing.settings import TrackerSettings
from mrblat.inference.network.frame_radar import FrameRadar
from mrblat.inference.network.inbox import Inbox, Slot
from mrblat.inference.network.node_steps import OwnRadar
from mrblat.inference.network.opening import Opening
from mrblat.inference.network.profile_radar import ProfileRadar
from mrblat.inference.network.wire_format import Message
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, atomic_path, check_format_version, existing_file, naming, prepare_file
from mrblat.models.support.limits import MOST_ARRAY_BYTES, check_bytes
from mrblat.models.terms.prior import Prior

FORMAT_VERSION = 1


class Identity(NamedTuple):
    """What a node is given once."""

    radar: int
    radars: int
    own: OwnRadar
    start: np.ndarray
    prior: Prior
    settings: TrackerSettings


class Snapshot(NamedTuple):
    identity: Identity
    state: State
    inbox: Inbox
    clock: dict[str, Any]
    opening: Opening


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
    arrays, of_radar = identity.own.stored()
    facts = {
        "radar": int(identity.radar),
        "radars": int(identity.radars),
        "prior": identity.prior.as_settings(),
        "settings": identity.settings.model_dump(),
        "clock": snapshot.clock | of_radar,
        "counts": inbox.counts,
        "slots": _slot_rows(inbox.slots),
        "opening": {"slots": _slot_rows(snapshot.opening.slots), "is_open": snapshot.opening.is_open},
        "waiting": [(pulse, _texts(messages)) for pulse, messages in inbox.waiting.items()],
    }
    arrays |= _named(snapshot.state)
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
    settings, clock, slots = TrackerSettings(**facts["settings"]), facts["clock"], _slots(facts["slots"])
    own: OwnRadar = (ProfileRadar if "sensors.position" in archive else FrameRadar).restored(archive, clock)
    prior, empty = Prior(**facts["prior"]).in_dimensions(own.form.dimensions), algorithm.init(2, settings, *own.form)
    of_radar = own.stored()[1]
    return Snapshot(
        Identity(facts["radar"], facts["radars"], own, archive["start"], prior, settings),
        jax.tree.unflatten(jax.tree.structure(empty), [archive[name] for name in _named(empty)]),
        Inbox(
            facts["radars"],
            settings.lag,
            slots,
            {pulse: _messages(texts) for pulse, texts in facts["waiting"]},
            facts["counts"],
            own.form,
        ),
        {name: value for name, value in clock.items() if name not in of_radar},
        _opening(facts, slots),
    )
