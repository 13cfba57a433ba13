"""The one type that every method returns."""

import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrblat.inference.results import prediction
from mrblat.inference.results.arviz_versions import native
from mrblat.inference.results.diagnosis import Diagnosis, restored
from mrblat.inference.results.guide import moved_guide
from mrblat.inference.results.layout import datatree
from mrblat.inference.results.loo import psis_loo, recorded_pulses, sampler_efficiency
from mrblat.models.chain import AUXILIARY, StateNames
from mrblat.models.support.display import as_html, as_text, time_span, warning_lines
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError, code_of
from mrblat.models.terms.kinematics import TRACK, track_names

_HAS_PAPERS_STEPS = re.compile(r"build_model\(((dimensions|clutter|targets|max_targets)=[\w']+(, )?)+\)")


def whole_state(draws: Mapping[str, np.ndarray], state: np.ndarray) -> np.ndarray:
    """The draws of `state` with any auxiliary components that a result's `draws` hold apart."""
    return np.concatenate([state, draws[AUXILIARY]], -1) if AUXILIARY in draws else state


def crossing_facts(diagnostics: Mapping[str, Any]) -> dict[str, str]:
    """A label and a text for each close approach of two targets."""
    label = "targets {targets[0]} and {targets[1]} at pulse {pulse}"
    text = "crossed with the probability {crossed:.3f}, turned back with {turned_back:.3f}"
    return {label.format(**own): text.format(**own) for own in diagnostics.get("crossings", ())}


def _dimensions(draws: Mapping[str, np.ndarray]) -> int:
    """Of a track with these draws: half the entries of a radar model's Λ_a, or else the plane's."""
    entries = draws["precision"].shape[2:] if {"precision", "strength"} <= draws.keys() else ()
    return {(2,): 1, (6,): 3}.get(entries, TRACK.scored)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A posterior over the state at each step, as every method returns it.

    For a recording, a step is a pulse, and the state is the position and the velocity in the recording's frame. Your
    own estimator needs to give `mean`, `covariance` and `draws` only, or can use `from_draws`. `fit` adds the method's
    name, the times, the cost and the checks.

    A result survives `pickle` and `copy.deepcopy`, so Dask and `multiprocessing` can carry it. So do comparisons,
    recordings, problems, nodes and warnings.
    """

    mean: np.ndarray
    """(step, component): the state's mean. A track has its positions in m, and then its velocities in m/s."""
    covariance: np.ndarray
    """(step, component, component): the state's covariance at each step."""
    draws: dict[str, np.ndarray]
    """The draws (chain, draw, ...) of each latent and deterministic site that the method has, by name.

    In d dimensions, the paper's model has `state` (pulse, 2d), `precision` (2d) and `strength` (radar).
    """
    exact_moments: bool = True
    """False where `mean` and `covariance` are those of the draws, and so carry Monte Carlo error."""
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    """A sampler's statistics under ArviZ's names, such as `diverging` and `energy`. Each is (chain, draw)."""
    diagnostics: dict[str, Any] = field(default_factory=dict)
    """What the method and the checks measured, such as a sampler's `max_rhat`, or a guide's `elbo` and `pareto_k`."""
    warnings: tuple[str, ...] = ()
    """Why the result is doubtful. It is empty if every check passed."""
    guide: Callable[..., Any] | None = None
    """The fitted NumPyro guide, where the method has one. It takes the model's arguments, and is not saved.

    In a pickle it keeps float64, and carries a model that is a closure. If the model holds what cannot be pickled, such
    as a lock, the result still arrives, and calling its guide raises an `InputError`.
    """
    # `fit` fills in the rest.
    log_likelihood: np.ndarray | None = None
    """(chain, draw, step): the log-likelihood, summed over each step's readings. It needs `evidence=True`."""
    observed_echo: np.ndarray | None = None
    """(pulse, radar): the matched filter's magnitude |c| at the posterior mean, in noise sds. NaN where missing."""
    predicted_echo: np.ndarray | None = None
    """(draw, pulse, radar): the same for data replicated from the posterior, at up to 200 draws."""
    method: str = ""
    """The method's name."""
    time: np.ndarray = field(default_factory=lambda: np.empty(0))
    """(step): the time of each step. For a recording it is in s."""
    seed: int = 0
    """The seed that the fit was given."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Every setting of the method, and the fit's options, such as `start`, `amplitude` and `prior`."""
    versions: dict[str, str] = field(default_factory=dict)
    """The version of Python and of each library that made the result.

    That includes a method's own, such as BlackJAX, and the installed packages that your model or method refers to.
    """
    seconds: float = 0.0
    """The method's wall time in s, with any compilation."""
    compile_seconds: float | None = None
    """The part of `seconds` in which JAX traced, compiled, or loaded from its cache. None if it was not recorded."""
    gradients: int | None = None
    """How many gradients of the whole log density the fit took, with those for its start. None if unknown."""
    model: str = "radar_model"
    """The name of the model that the method worked on."""
    fingerprint: dict[str, Any] = field(default_factory=dict)
    """What identifies an exact sampler's data and model, so that `compare` can accept it as a stored reference."""
    log_weights: np.ndarray | None = None
    """(chain, draw): log p − log q at a guide's `draws`, wherever it has `log_likelihood`."""
    names: StateNames = TRACK
    """The state's labels: its `site`, the word for one `step`, and the names of its `components` and their `units`."""
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    """The readings that the posterior predictive check is about, by site, with NaN where one is missing.

    `nuts`, `smc`, `compare` and `fit(..., evidence=True)` fill in this and `replicates`, if the draws hold every
    latent.

    - A `StateSpaceModel` has each observed site under its own name. A masked reading is NaN. A site is left out if its
      distribution has no `sample`, or if it observes a function of the latents.
    - A recording has `echo` (pulse), the root sum of squares of `observed_echo` over the radars. It is left out for a
      subclass of `RadarEcho` that has its own `log_prob` and not its own `sample`.
    - A fit with chirps, heights, range alone or several targets has no such check.
    """
    replicates: dict[str, np.ndarray] = field(default_factory=dict)
    """(chain, draw, ...): the readings of `observed`, drawn anew at each posterior draw.

    A reading that depends on earlier ones is drawn given the data.

    Large replicates are made at evenly spread draws only, and at 200 or more. For a `StateSpaceModel`, that happens
    when they would take over 256 MB and more than the state's draws. For a recording, it happens over 5 × 10⁸ values:
    magnitudes for a `RadarEcho`, and entries of range profiles for any other echo.
    """
    exists: np.ndarray | None = None
    """(pulse, target): the probability that each is there, for a model with `targets` or `max_targets`."""

    def __repr__(self) -> str:
        return f"Result({self.method!r}, {len(self.mean)} {self.names.step}s, warnings={self.warnings})"

    def __str__(self) -> str:
        return as_text(f"Result of {self.method}", self._facts(), warning_lines(self.warnings))

    def _repr_html_(self) -> str:
        return as_html(f"Result of {self.method}", self._facts().items(), warning_lines(self.warnings))

    def _facts(self) -> dict[str, str]:
        def listed(values: np.ndarray, style: str) -> str:
            parts = zip(self.names.components, values, self.names.units, strict=False)
            return ", ".join(f"{name} {value:{style}} {unit}".rstrip() for name, value, unit in parts)

        is_track = self.names.step == TRACK.step
        facts = {
            "model": self.model,
            f"{self.names.step}s": time_span(self.time) if is_track and len(self.time) else str(len(self.mean)),
            f"last {'position' if is_track else 'state'}": listed(
                self.mean[-1, : self.names.scored], ".2f" if is_track else ".4g"
            ),
            "median sd": listed(np.median(self.sd, axis=0), ".3g"),
        }
        if self.exists is not None:
            facts["targets"] = f"{self.exists.shape[1]}, and up to {np.sum(self.exists > 0.5, 1).max()} at a time"
        facts |= crossing_facts(self.diagnostics)
        if self.names.site in self.draws:
            sites = ", ".join(list(self.draws)[:8]) + (", …" if len(self.draws) > 8 else "")
            facts["chains × draws"] = "{} × {}, of {}".format(*self.draws[self.names.site].shape[:2], sites)
        if (k := self.diagnostics.get("pareto_k")) is not None:
            facts["Pareto k"] = f"{k:.2f}"
        facts["checks"] = "DOUBTFUL" if self.doubtful else "reference" if self.is_reference else "no warning"
        if (diagnosis := self.diagnosis) is not None:
            return facts | {"accuracy": diagnosis.finding}
        return facts if self.is_reference else facts | {"accuracy": "unchecked: fit with diagnose=True"}

    @property
    def diagnosis(self) -> Diagnosis | None:
        """The diagnosis of a fit with `diagnose=True`, or else None."""
        values = self.diagnostics.get("diagnosis")
        return None if values is None else restored(values, self.method, self.time, self.names)

    @classmethod
    def from_draws(cls, draws: dict[str, Any], *, state: str = "state", **fields: Any) -> "Result":
        """Make a result from draws alone, whose moments it takes as `mean` and `covariance`.

        Args:
            draws: each latent's draws (chain, draw, ...), by its site's name. The state's are (chain, draw, step) or
                (chain, draw, step, component).
            state: the name of the state's site.
            **fields: other fields of `Result`, such as `sample_stats` or `gradients`.
        """
        draws = {name: np.asarray(values) for name, values in draws.items()} if hasattr(draws, "items") else {}
        if state not in draws or draws[state].ndim not in (3, 4):
            raise InputError(
                f"The draws need `{state}`, with the axes (chain, draw, pulse, 4) or (chain, draw, step, ...)."
            )
        pooled = draws[state].reshape(-1, draws[state].shape[2], size := math.prod(draws[state].shape[3:]))
        track = track_names(_dimensions(draws))
        may_be_track = state == track.site and size >= len(track.components)
        fields.setdefault("names", track.resized(size) if may_be_track else StateNames.plain(state, size))
        mean = pooled.mean(0)
        centred = (pooled - mean).transpose(1, 2, 0)
        covariance = centred @ centred.transpose(0, 2, 1) / (len(pooled) - 1)
        return cls(mean=mean, covariance=covariance, draws=draws, exact_moments=False, **fields)

    @property
    def sd(self) -> np.ndarray:
        """(step, component): the state's marginal sds."""
        return np.sqrt(np.einsum("nii->ni", self.covariance))

    @property
    def state_draws(self) -> np.ndarray:
        """(chain, draw, step, component): the state's draws, whatever its site's own name and shape are."""
        values = self.draws[self.names.site]
        return values.reshape(*values.shape[:2], *self.mean.shape)

    @property
    def doubtful(self) -> bool:
        """Whether the result has any warning."""
        return bool(self.warnings)

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The code of each of `warnings`, such as `not-converged`, by which a program can tell its kind."""
        return tuple(map(code_of, self.warnings))

    @property
    def is_reference(self) -> bool:
        """Whether this is an exact sampler's result that passed all its checks, even if the model misfits the data."""
        allowed = (*self.diagnostics.get("misfit", ()), *self.diagnostics.get("mixture", ()))
        failed = [doubt for doubt in self.warnings if doubt not in allowed and code_of(doubt) != "weak-channel"]
        return bool(self.diagnostics.get("exact_sampler")) and not failed

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each step, with the columns of the CSV file.

        They are `time`, each component's mean under its name, its sd as `sd_NAME`, and for a track `cov_xy`. With
        `targets` or `max_targets`, there is a row for each pulse and target, and the columns `target` and `exists`.
        """
        if self.exists is None:
            return prediction.track_table(self.time, self.mean, self.covariance, self.names).rename_axis(
                self.names.step
            )
        each = (
            self.target(index).to_dataframe().assign(target=index, exists=own)
            for index, own in enumerate(self.exists.T)
        )
        return pd.concat(each).sort_index(kind="stable")

    def target(self, index: int) -> "Result":
        """Return one of several targets as a result of its own. Where it is absent, its track is extrapolated.

        Args:
            index: the target's number, from 0.
        """
        if not (isinstance(index, int | np.integer) and 0 <= index < self.names.targets):
            raise InputError(f"There is no target {index!r}: this result has {self.names.targets}, numbered from 0.")
        own = self.names.of_target(int(index))
        draws: dict[str, Any] = {
            name: self.draws[name][..., own] for name in ("state", "precision") if name in self.draws
        }
        draws |= {"strength": self.draws["strength"][:, :, index]} if "strength" in self.draws else {}
        kept = ("exact_moments", "warnings", "method", "time", "seed", "settings", "versions", "model")
        return Result(
            mean=self.mean[:, own],
            covariance=self.covariance[:, own][..., own],
            draws=draws,
            names=track_names(len(own) // 2),
            **{name: getattr(self, name) for name in kept},
        )

    def to_arviz(self, steps: Sequence[int] | None = None) -> Any:
        """Convert the result to ArviZ's own type, in the recording's frame.

        The steps' times are in the group `moments`. `observed` and `replicates` become the groups `observed_data` and
        `posterior_predictive`. A guide's draws are one chain of independent draws, so their R-hat and ESS say nothing
        about its quality.

        ArviZ's own `loo`, `waic` and `compare` ignore a guide's weights, so they are not valid for its draws. Reading
        its log-likelihood gives the warning `plain-loo`. Use `Result.loo` instead.

        Args:
            steps: the pulses or steps that `posterior` keeps, such as `[0, -1]`, so that ArviZ's plots and summary are
                short. None keeps all, and `[]` keeps the global latents alone. The other groups stay whole.

        Returns:
            An `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x.

        Note: LOO-PIT
            Call `az.loo_pit(data, y="echo")` under 0.23, and `az.loo_pit(data)` under 1.x. If the replicates were made
            at fewer draws, first take `data.sel(draw=data.posterior_predictive.draw)`.

            It needs a log-likelihood with the site's name and shape, and ours has one value for each step. If a step
            has several readings, add one for the site, here `y`:

            ```python
            by_step = data.log_likelihood["readings"]
            data.log_likelihood["y"] = by_step.broadcast_like(data.posterior_predictive["y"])
            ```

            With one observed site, the log-likelihood has that site's name in place of `readings`. Call `az.loo` before
            this change, since it needs the single variable by step.

        Note: Files opened by ArviZ
            `az.from_netcdf` opens the file of `save_result`, with every step. Plot it with `var_names="~state"`, or use
            `load_result(out).to_arviz(steps=[0, -1])`.

            A guide's file has no group `log_likelihood`, so `az.loo` and `az.compare` fail on it. Use
            `load_result(out).loo()`.

            If a file has no attribute `inference_library`, pass it through `load_result` and `save_result` first.
            Otherwise ArviZ may give a guide's invalid LOO with no warning.
        """
        return native(datatree(self, steps))

    def loo(self) -> Any:
        """Estimate the predictive accuracy by leaving out one recorded step at a time (PSIS-LOO).

        It needs the log-likelihood, which `compare` and `fit(..., evidence=True)` store. An exact sampler gets plain
        PSIS-LOO. A guide's draws are also weighted by p/q, from `log_weights` (Magnusson et al., 2019), and its `p_loo`
        uses those weights too.

        LOO compares models, and not methods. Every valid LOO of one model and data set estimates the same number, so a
        method that wins has only the larger error.

        It can give two warnings. The limit on Pareto k is 0.7, or less for few draws, such as 0.67 for 1000.

        - `invalid-loo`: a guide's weights have a k over the limit, or the sampler failed its checks. Do not rank by it.
        - `unreliable-loo`: some steps have a k over the limit. Do not rank by a small difference.

        Returns:
            ArviZ's `ELPDData`, which `arviz.compare` takes.

        Raises:
            InputError: if there is no log-likelihood, or the draws are neither an exact sampler's nor weighted.
        """
        if self.log_likelihood is None or not recorded_pulses(self.log_likelihood).size:
            raise InputError(
                f"This result of `{self.method}` has no log-likelihood, so it has no LOO. Fit with evidence=True, by "
                "an exact sampler or a method with a guide."
            )
        exact = self.diagnostics.get("exact_sampler")
        weights = None if exact else self.log_weights
        if not exact and weights is None:
            raise InputError(
                f"The draws of `{self.method}` are not an exact sampler's and have no log weights, so no LOO of them "
                "is valid. If the method has a guide, fit again with evidence=True. Otherwise use `nuts`."
            )
        if not all(np.isfinite(values).all() for values in (self.log_likelihood, weights) if values is not None):
            raise InputError(f"`{self.method}` has draws with no finite density, so it has no LOO. Use `nuts`.")
        draws = self.draws | {"state": self.state_draws}
        sampled = {name: draws[name] for name in self.diagnostics.get("by_site", draws)}  # the latents
        efficiency = sampler_efficiency(sampled) if exact else 1.0
        found, doubt = psis_loo(self.log_likelihood, weights, efficiency, "sampler-failed" not in self.warning_codes)
        if doubt is not None:
            self._warn(doubt)
        return found

    def predict(self, times: ArrayLike) -> prediction.Prediction:
        """Return the moments of one target's position and velocity at other times.

        The model defines the state at the pulses only, and no step is split. So the answer for one time does not depend
        on the other times that you ask for.

        - At a pulse, the moments are the result's own.
        - Between pulses, the step's acceleration is held, so manoeuvres inside a step add no variance. The draws give
          the correlation of the step's two ends. Some methods, such as `mrblat`, draw each pulse independently. Their
          sds then dip by up to about 30%, with the warning `independent-draws`.
        - After the last pulse, the steps go on at the median interval with no data. Each adds the variance G E[Λ_a⁻¹]
          G, from the draws of `precision`. That has Monte Carlo error, which more `draws` reduce. The forecast is a
          mixture over Λ_a, so its tails are heavier than a Gaussian's.

        Another `model` is taken to move as the paper's does. That gives the warning `assumed-kinematics`, unless the
        model only sets `dimensions`, `clutter` or the number of targets. For other kinematics or a long gap, fit with
        extra pulses whose samples are NaN.

        Args:
            times: one or more times in s on the recording's clock, or in another form that `Recording.time` takes. A
                date is read as seconds since 1970 UTC. If the recording was given dates, subtract its first date.

        Raises:
            InputError: for a time before the first pulse, or after the last with no draws of the paper's `precision`. A
                `StateSpaceModel` and a state with further components are refused too. For several targets, call it on
                `target(index)`.
        """
        size = 2 * self.names.scored
        if self.names.targets:
            raise InputError("`predict` is for one target. Call it on `result.target(0)` and the others.")
        if self.names.step != TRACK.step or len(self.names.components) != size:
            raise InputError(
                f"`predict` knows the paper's kinematics alone. For `{self.model}`, fit again with further "
                f"{self.names.step}s at these times, whose readings are missing."
            )
        if len(self.time) != len(self.mean) or not all(np.isfinite(a).all() for a in (self.mean, self.covariance)):
            raise InputError("This result has no times, or its fit diverged, so it predicts nothing. Fit again.")
        asked, pulse, since = prediction.located(times, self.time)
        mean, covariance, doubts = self.mean[pulse].astype(float), self.covariance[pulse].astype(float), []
        after = (since > 0) & (pulse == len(self.time) - 1)
        if (between := (since > 0) & ~after).any():
            ends = np.stack([pulse[between], pulse[between] + 1])
            correlation, independent = prediction.step_correlations(self.draws["state"], ends[0])
            mean[between], covariance[between] = prediction.interpolate(
                self.mean[ends], self.covariance[ends], correlation, np.diff(self.time)[ends[0]], since[between]
            )
            if independent:
                doubts.append(Doubt("independent-draws", prediction.INDEPENDENT_DRAWS))
        if after.any():
            if len(self.time) < 2 or self.draws.get("precision", np.empty(0)).shape[2:] != (size,):
                raise InputError(
                    f"Times after the last pulse need two pulses or more, and draws of `precision` with {size} "
                    "entries. Fit again with later pulses whose samples are NaN."
                )
            interval = float(np.median(np.diff(self.time)))
            mean[after], covariance[after] = prediction.forecast(
                self.mean[-1], self.covariance[-1], self.draws["precision"], interval, since[after]
            )
        if since.any() and self.model != "radar_model" and not _HAS_PAPERS_STEPS.fullmatch(self.model):
            doubts.append(Doubt("assumed-kinematics", prediction.ASSUMED_KINEMATICS.format(self.model)))
        for doubt in doubts:
            self._warn(doubt)
        return prediction.Prediction(asked, mean, covariance, (*self.warnings, *doubts), self.names)

    def _warn(self, doubt: Doubt) -> None:
        warnings.warn(Doubt(doubt.code, f"{self.method}: {doubt}"), DoubtfulResultWarning, stacklevel=3)

    def reported(self, names: StateNames) -> "Result":
        # With these `names` for the components that it has, and with auxiliary ones set apart.
        size, draws = min(self.mean.shape[1], len(names.reported.components)), dict(self.draws)
        if size < self.mean.shape[1]:
            draws["state"], draws[AUXILIARY] = np.split(draws["state"], [size], -1)
        mean, covariance = self.mean[:, :size], self.covariance[:, :size, :size]
        return replace(self, mean=mean, covariance=covariance, draws=draws, names=names.resized(size))

    def moved(self, offset: np.ndarray) -> "Result":
        # The same result in a frame where every position is larger by `offset`, which has a value for each axis.
        shift = np.pad(offset, (0, self.mean.shape[1] - len(offset)))
        draws = {**self.draws, "state": self.draws["state"] + shift}
        guide = None if self.guide is None else moved_guide(self.guide, shift)
        return replace(self, mean=self.mean + shift, draws=draws, guide=guide)
