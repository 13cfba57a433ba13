"""A `StateSpaceModel` as a problem. Nothing is known of it, so its search starts from its prior."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpyro import handlers

from mrblat.inference.core.checks.evidence import evidence_keys
from mrblat.inference.core.checks.heaviest_mode import heaviest_mode
from mrblat.inference.core.checks.predictive import with_replicated_sites
from mrblat.inference.core.density.binding import function_name, inspected
from mrblat.inference.core.density.joint import JointDensity, Model, ModelSpec
from mrblat.inference.core.density.readings import put_readings
from mrblat.inference.core.fitter.search import search_modes
from mrblat.inference.core.guides import Renaming, renamed_guide
from mrblat.inference.core.problem import Approximation, Checked, Family, MarkovProblem, ModeSearch
from mrblat.inference.core.svi.warm_start import WarmStart
from mrblat.inference.results.guide import Guide
from mrblat.inference.results.result import Result
from mrblat.models.chain import StateNames
from mrblat.models.state_space import StateSpaceModel
from mrblat.models.support.arguments import check_seed, finite_reals
from mrblat.models.support.errors import Doubt, InputError
from mrblat.models.support.float64 import in_float64


@dataclass(frozen=True, eq=False)
class StateSpaceProblem(MarkovProblem):
    source: StateSpaceModel
    seed: int = 0
    start: Any = None
    """A value for the state, or a dict of values for any latents, by the model's own names."""
    progress: bool = False
    doubts: tuple[str, ...] = ()
    readings: Mapping[str, Any] | None = None
    """In place of those that the model observes."""

    def __post_init__(self) -> None:
        check_seed(self.seed)

    @cached_property
    @in_float64
    def density(self) -> JointDensity:
        source = self.source
        spec = ModelSpec(source._bound(), function_name(source.model), StateNames.plain(source.state, 1))
        density = inspected(JointDensity(spec=spec))
        spec = density.spec
        steps, size = (*spec.state_shape, 1)[:2]
        for name, given, count in (("time", source.time, steps), ("components", source.components, size)):
            if given is not None and np.size(given) != count:
                raise InputError(
                    f"`{name}` has {np.size(given)} entries, but `{source.state}` has the shape {spec.state_shape}."
                )
        names = StateNames.plain(source.state, size, source.components)  # type: ignore[arg-type]
        spec = dataclasses.replace(spec, names=names)
        return dataclasses.replace(density, spec=spec, other_readings=dict(self.readings or {}))

    @cached_property
    def model(self) -> Model:
        """The NumPyro function, with its arguments bound."""
        if not self.readings:
            return self.density.spec.function
        return handlers.substitute(self.density.spec.function, substitute_fn=partial(put_readings, self.readings))

    @property
    def time(self) -> np.ndarray:
        steps = self.density.state_shape[0]
        return np.arange(float(steps)) if self.source.time is None else np.asarray(self.source.time)

    @property
    def options(self) -> dict[str, Any]:
        return {"start": sorted(self._given) or None}

    @cached_property
    def _given(self) -> dict[str, np.ndarray]:
        """`start`, with the methods' name and shape for the state."""
        site, start = self.density.spec.names.site, {} if self.start is None else self.start
        found = self.checked_latents(start if isinstance(start, Mapping) else {site: start}, "start")
        if site in found:
            found["state"] = found.pop(site).reshape(self.density.state_shape)
        return found

    def checked_latents(self, values: Mapping[str, Any], argument: str) -> dict[str, np.ndarray]:
        """A user's `values` for some of them, in the model's own shapes."""
        spec, found = self.density.spec, {}
        shapes = {site.name: site.shape for site in spec.globals} | {spec.names.site: spec.state_shape}
        for name, value in values.items():
            if name not in shapes:
                raise InputError(f"`{argument}` names {name!r}, which is no latent. The model has {', '.join(shapes)}.")
            array = finite_reals(value)
            array = array[..., 0] if array is not None and array.shape == (*shapes[name], 1) else array
            if array is None or array.shape != shapes[name][len(shapes[name]) - array.ndim :]:
                raise InputError(f"In `{argument}`, `{name}` needs finite numbers that broadcast to {shapes[name]}.")
            found[name] = np.broadcast_to(array, shapes[name])
        return found

    def approximate(self, search: ModeSearch, checked: bool = False) -> Approximation:
        return search_modes(self, self._given, search, checked)

    def warm_start(self, family: Family) -> WarmStart:
        return WarmStart.given_the_state(self.approximate("never").surrogate)  # type: ignore[arg-type]

    def check(self, result: Result, density: JointDensity, is_near_exact: bool) -> Checked:
        if not (np.isfinite(result.mean).all() and np.isfinite(result.covariance).all()):
            doubt = Doubt("diverged", "The fit diverged: its means or covariances are not finite.")
            return Checked({}, (*result.warnings, doubt), ())
        mixture = heaviest_mode(result, density.spec.names.scored)[1]
        return Checked({"mixture": list(mixture)} if mixture else {}, result.warnings, mixture)

    def with_replicates(self, result: Result) -> Result:
        return with_replicated_sites(result, self.density, evidence_keys(self)[1])

    def outward(self, result: Result) -> Result:
        spec = self.density.spec
        renaming = Renaming("state", spec.names.site, spec.state_shape, spec.event_dims[-1])
        guide = None if result.guide is None else renamed_guide(result.guide, renaming)
        return dataclasses.replace(result, draws=self.density.outward(result.draws), guide=guide, names=spec.names)

    def inward(self, result: Result) -> Result:
        draws = {name: values for name, values in result.draws.items() if name != result.names.site}
        guide = None if result.guide is None else self.guide_inward(result.guide)
        return dataclasses.replace(
            result, draws=draws | {"state": result.state_draws}, guide=guide, names=result.names._replace(site="state")
        )

    def guide_inward(self, guide: Guide) -> Guide:
        return renamed_guide(guide, Renaming(self.density.spec.names.site, "state", self.density.state_shape, 2))
