"""A named posterior: stored data, a prior and a model, with its reference."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from mrblat.comparisons.benchmark_suite.reference import Reference, load_reference
from mrblat.comparisons.scoring.scores import true_kl
from mrblat.comparisons.scoring.targets import with_labels_of
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.diagnosis.summaries import Summary, faults, scores
from mrblat.inference.core.importance import at_draws, missing_latent
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.running import check_shape
from mrblat.inference.fingerprint import data_digest
from mrblat.inference.flat_density import FlatDensity
from mrblat.inference.results.result import Result, whole_state
from mrblat.inference.sources import problem_of
from mrblat.models.formats.recordings.recording_files import load_recording
from mrblat.models.formats.toml_files import AnyCase, Keys, beside, checked, read_toml
from mrblat.models.model import radar_model
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import reduce_recording
from mrblat.models.simulation.scenario_files import PriorKeys, prior_from
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, existing_file, naming
from mrblat.models.support.float64 import in_float64
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import ModelKeys, build_model, dimensions_of, has_plane_snapshots, keys_of

SHIPPED = Path(__file__).with_name("posteriors")
_FINGERPRINT_DRAWS = 20
_MOST_DIFFERENCE = 0.01  # nat


class _File(Keys):
    recording: str
    about: str = ""
    amplitude: Annotated[Amplitude, AnyCase] = "constant"
    prior: PriorKeys = PriorKeys()
    model: ModelKeys = ModelKeys()


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """A named posterior for the benchmark suite: a recording, a prior and a model, with a reference.

    `load_posterior` gives a shipped one, or reads a TOML file. Make one yourself to use any model. Every position is in
    the recording's frame.
    """

    name: str
    """Its name in tables and file names, of up to 64 characters."""
    recording: Recording
    """The data."""
    prior: Prior = field(default_factory=Prior)
    """The prior, as in `fit`."""
    amplitude: Amplitude = "constant"
    """How the echo's amplitude varies, `constant` or `fluctuating`."""
    model: Model | None = None
    """The model, as in `fit`. None is the paper's."""
    about: str = ""
    """A short description."""
    reference: Reference | None = None
    """What an exact sampler found, with its `mean`, `sd`, `log_z` and some `draws`.

    `suite` samples one for a posterior that has none. One that was sampled for other data, or for another prior or
    model, is refused.
    """

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[^\W_][\w. -]{0,63}", self.name):
            raise InputError(f"The posterior's name {self.name!r} becomes a file name. Use letters, digits, - and _.")

    def __repr__(self) -> str:
        return f"Posterior({self.name!r}, {len(self.recording.time)} pulses, {self.reference})"

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments with which `fit`, `compare` and `Whitening` work on this posterior."""
        return {"prior": self.prior, "amplitude": self.amplitude, "model": self.model}

    @property
    def dimensions(self) -> int:
        """The number of position components, of all targets together."""
        return dimensions_of(self.recording, self.model) * (keys_of(self.model).targets or 1)

    def numpyro_model(self) -> Callable[..., Any]:
        """Return the model with its data, as a NumPyro function of no arguments.

        Call `numpyro.enable_x64()` before you run it.
        """
        if not has_plane_snapshots(self.recording, self.model):
            problem: Any = self.problem()
            return problem.density_in_own_frame().run
        return functools.partial(
            self.model or radar_model, reduce_recording(self.recording), self.prior, self.amplitude
        )

    def flat(self, whitened: bool = True) -> FlatDensity:
        """Return the posterior as a log density over one vector.

        Args:
            whitened: as in `FlatDensity`.
        """
        return FlatDensity(self.recording, whitened=whitened, **self.options)

    def score(self, result: Result) -> dict[str, Any]:
        """Score a fit against the reference.

        Args:
            result: a fit of this posterior, with draws of `state` as (chain, draw, pulse, component).

        Returns:
            The scores that `Suite` describes, such as `sd_ratio` and `kl`, and the list of `faults`.

        Raises:
            InputError: if there is no reference, or if it was sampled for another posterior.
        """
        check_arguments(Posterior.score, locals())
        return self.score_on(self.checked_problem(), result)

    def problem(self, seed: int = 0) -> MarkovProblem:
        return problem_of(self.recording, seed=seed, **self.options)

    def checked_problem(self, seed: int = 0) -> MarkovProblem:
        # Refuses a reference that was sampled for other data, or for another prior or model.
        if self.reference is None:
            raise InputError(f"The posterior `{self.name}` has no reference. Make one with `build_references`.")
        problem, stored, draws = self.problem(seed), self.reference.fingerprint, self.reference.draws
        if stored["data"] != data_digest(self.recording):
            difference = "other data"
        elif missing_latent(problem.density, draws | {"state": whole_state(draws, draws["state"])}) or not np.allclose(
            log_density_at(problem, draws), stored["log_density"], rtol=1e-9, atol=_MOST_DIFFERENCE
        ):
            difference = "another prior or model"
        else:
            return problem
        raise InputError(
            f"The reference of `{self.name}` was sampled with {difference}. Build it again: `mrblat references`."
        )

    def score_on(self, problem: MarkovProblem, result: Result) -> dict[str, Any]:
        assert self.reference is not None
        check_shape(problem, result.method or "The method", result)
        if np.shape(result.draws.get("state", ()))[2:] != result.mean.shape:
            raise InputError("The result needs draws of `state`, with the axes (chain, draw, pulse, component).")
        reference, spec = self.reference, problem.density.spec
        if spec.names.targets:
            result = with_labels_of(dataclasses.replace(result, names=spec.names), reference.mean, spec.names.targets)
        found: dict[str, Any] = scores(Summary.of(result, spec, reference.walls), reference.summary, spec.names)
        if "elbo" in result.diagnostics:
            found |= true_kl(reference.log_z, reference.log_z_mcse, result)
        names, axes = spec.names.components, self.dimensions
        shown = faults(found, names[:axes], {"velocity": names[axes : 2 * axes], "further": names[2 * axes :]})
        return found | {"faults": shown if np.isfinite(found["correlation_error"]) else ["not-finite"]}


@in_float64
def log_density_at(problem: MarkovProblem, draws: dict[str, np.ndarray]) -> list[float]:
    """At the first few `draws`. It tells one prior and model from another."""
    first = {name: values[:, :_FINGERPRINT_DRAWS] for name, values in draws.items()}
    return (
        at_draws(problem.density, first | {"state": whole_state(first, first["state"]) - problem.state_origin})[0]
        .ravel()
        .tolist()
    )


def posterior_names() -> tuple[str, ...]:
    """Return the names of the posteriors that ship in the package."""
    return tuple(sorted(path.stem for path in SHIPPED.glob("*.toml")))


def reference_path(directory: Path, name: str) -> Path:
    return directory / f"{name}.reference.npz"


def load_posterior(source: PathLike) -> Posterior:
    """Load a shipped posterior, or your own from a TOML file.

    The file's name is the posterior's. Only `recording` is needed:

    | key | meaning |
    |---|---|
    | `recording` | the recording's path, relative to the TOML file |
    | `about` | a short description |
    | `amplitude` | `constant` (default) or `fluctuating` |
    | `[prior]` | a table with the keys of `load_prior` |
    | `[model]` | a table with the keys of `load_model` |

    Args:
        source: one of `posterior_names()`, or the path of a `.toml` file.

    Returns:
        The posterior, with the reference in any `NAME.reference.npz` that lies beside the file.
    """
    check_arguments(load_posterior, locals())
    names = posterior_names()
    if source in names:
        path = SHIPPED / f"{source}.toml"
    elif Path(source).suffix.lower() == ".toml":
        path = existing_file(source, "a posterior's TOML file")
    else:
        meant = difflib.get_close_matches(str(source), names, n=1)
        hint = f" Did you mean {meant[0]}?" if meant else ""
        raise InputError(
            f"There is no posterior {str(source)!r}.{hint} Give a TOML file, or one of {', '.join(names)}."
        )
    with naming(path):
        stated = checked(read_toml(path), _File)
        recording, prior = load_recording(beside(path, stated.recording)), prior_from(stated.prior)
    model, stored = build_model(**stated.model.model_dump()), reference_path(path.parent, path.stem)
    reference = load_reference(stored) if stored.exists() else None
    return Posterior(path.stem, recording, prior, stated.amplitude, model, stated.about, reference)


def as_posteriors(sources: Any) -> list[Posterior]:
    """From one or more posteriors, names or paths. None is all the shipped ones."""
    sources = (
        posterior_names() if sources is None else [sources] if isinstance(sources, str | Path | Posterior) else sources
    )
    posteriors = [source if isinstance(source, Posterior) else load_posterior(source) for source in sources]
    names = [posterior.name.lower() for posterior in posteriors]
    if not names:
        raise InputError(f"No posterior is given. Choose from {', '.join(posterior_names())}.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two posteriors are named `{repeated[0]}`. Give each once, under a name of its own.")
    return posteriors
