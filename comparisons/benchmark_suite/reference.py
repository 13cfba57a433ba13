"""A posterior's stored reference, and its file."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrblat.inference.core.diagnosis.summaries import Summary
from mrblat.inference.core.samplers.mode_shares import Walls
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import atomic_path, check_format_version, naming
from mrblat.models.support.plain_values import plain

FORMAT_VERSION = 1
_ERRORS = ("mean_mcse", "sd_mcse", "latent_mean_mcse", "latent_sd_mcse")
_FACTS = ("log_z", "log_z_mcse", "floor", "diagnostics", "fingerprint")
_DRAWS = "draws."


@dataclass(frozen=True, eq=False, repr=False)
class Reference:
    """What 10,000 checked draws say of a posterior, in the recording's frame."""

    summary: Summary
    mean_mcse: np.ndarray
    """(pulse, component), like `sd_mcse`: the Monte Carlo standard errors."""
    sd_mcse: np.ndarray
    latent_mean_mcse: np.ndarray
    latent_sd_mcse: np.ndarray
    log_z: float
    """The log evidence, with the likelihood as a ratio to that of noise alone."""
    log_z_mcse: float
    walls: Walls
    draws: dict[str, np.ndarray]
    """Some of the draws, as one chain."""
    floor: dict[str, float]
    """The scores of 1000 exact draws."""
    diagnostics: dict[str, Any]
    fingerprint: dict[str, Any]

    def __repr__(self) -> str:
        return f"Reference({len(self.mean)} pulses, log Z = {self.log_z:.2f} ± {self.log_z_mcse:.2f})"

    @property
    def mean(self) -> np.ndarray:
        return self.summary.mean

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.einsum("nii->ni", self.summary.covariance))


def rounded(draws: dict[str, np.ndarray], mean: np.ndarray) -> dict[str, np.ndarray]:
    """As the file gives them back."""
    return _unpacked(_packed(draws, mean), mean)


def _packed(draws: dict[str, np.ndarray], mean: np.ndarray) -> dict[str, np.ndarray]:
    return draws | {"state": (draws["state"] - mean).astype(np.float32)}


def _unpacked(draws: dict[str, np.ndarray], mean: np.ndarray) -> dict[str, np.ndarray]:
    return draws | {"state": draws["state"] + mean}


def save_reference(reference: Reference, path: Path) -> None:
    facts = {"format_version": FORMAT_VERSION} | {name: getattr(reference, name) for name in _FACTS}
    arrays: dict[str, Any] = {
        **reference.summary._asdict(),
        **{name: getattr(reference, name) for name in _ERRORS},
        **{f"wall_{name}": part for name, part in reference.walls._asdict().items()},
        **{_DRAWS + name: values for name, values in _packed(reference.draws, reference.mean).items()},
    }
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, facts=json.dumps(plain(facts)), **arrays)


def load_reference(path: Path) -> Reference:
    try:
        with naming(path), path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            facts = json.loads(str(archive["facts"]))
            check_format_version(facts["format_version"], FORMAT_VERSION)
            summary = Summary(*(archive[name] for name in Summary._fields))
            draws = {name.removeprefix(_DRAWS): archive[name] for name in archive if name.startswith(_DRAWS)}
            errors: dict[str, Any] = {name: archive[name] for name in _ERRORS}
            return Reference(
                summary=summary,
                walls=Walls(*(archive[f"wall_{name}"] for name in Walls._fields)),
                draws=_unpacked(draws, summary.mean),
                **errors,
                **{name: facts[name] for name in _FACTS},
            )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a whole reference ({error!r}). Delete it, and build it again: `mrblat references`."
        ) from error
