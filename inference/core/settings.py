"""The base of every method's settings."""

import difflib
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import pydantic

from mrblat.models.support.arguments import LARGEST
from mrblat.models.support.errors import InputError

Base = TypeVar("Base", bound="Settings")


class Settings(pydantic.BaseModel):
    """Frozen and hashable, so that JAX can compile for one instance. Values may be given as text."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @pydantic.field_validator("*")
    @classmethod
    def _is_of_a_usable_size(cls, value: Any) -> Any:
        """Beside each setting's own bounds: JAX's counters and the squares of these must not overflow."""
        if isinstance(value, int | float) and value and not 1e-100 <= abs(value) <= LARGEST:
            raise ValueError(f"its size must be over 1e-100 and under {LARGEST:g}")
        return value

    def part(self, base: type[Base]) -> Base:
        """The settings of one base class alone, so that the others cause no recompilation."""
        return base(**{name: getattr(self, name) for name in base.model_fields})

    def changed(self, changes: Mapping[str, Any], method: str) -> Self:
        known = list(type(self).model_fields)
        for name in changes:
            if name not in known:
                meant = [setting for setting in known if setting.endswith(f"_{name}")] or difflib.get_close_matches(
                    name, known, n=1
                )
                hint = f"Did you mean `{meant[0]}`?" if meant else f"It has: {', '.join(known) or 'none'}."
                raise InputError(f"`{method}` has no setting `{name}`. {hint}")
        try:
            return type(self)(**{**self.model_dump(), **changes})
        except pydantic.ValidationError as error:
            first = error.errors()[0]
            raise InputError(
                f"The setting `{first['loc'][0]}` of `{method}` is {first['input']!r}. {first['msg']}."
            ) from None


class DrawSettings(Settings):
    draws: int = pydantic.Field(default=1000, ge=2, le=100_000)
    """How many independent draws the result holds."""
