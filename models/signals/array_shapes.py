"""Array shapes as MATLAB and NumPy leave them: axes of size 1 come and go, and the order of the others is kept."""

import itertools
import math
from collections.abc import Container

Shape = tuple[int, ...]
_AXES = ("pulse", "radar", "chirp", "channel", "sample")
# The field whose length is that of each axis after the radar's.
_MEASURES = {"chirp": "chirp_time", "channel": "element_position", "sample": "frequency"}


def iq_axes(fields: Container[str]) -> tuple[str, ...]:
    """`iq` has a chirp axis exactly where `chirp_time` is among the `fields`."""
    return tuple(axis for axis in _AXES if axis != "chirp" or "chirp_time" in fields)


def squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def matching(shape: Shape, accepted: list[Shape]) -> Shape | None:
    """The accepted shape that is `shape`, or else the first that differs from it only by axes of size 1."""
    if shape in accepted:
        return shape
    return next((option for option in accepted if squeezed(option) == squeezed(shape)), None)


def iq_shape(shape: Shape, shapes: dict[str, Shape]) -> Shape:
    """With the axes put back that `squeeze` takes out, where the `shapes` of the other fields leave no doubt."""
    if len(shape) >= len(iq_axes(shapes)):
        return shape
    return matching(shape, implied_iq_shapes(shapes)) or shape


def implied_iq_shapes(shapes: dict[str, Shape]) -> list[Shape]:
    """The shapes that `iq` can have beside the other fields. A field may be shared, or have a row for each radar."""
    if not {"time", "boresight", "element_position", "frequency"} <= shapes.keys():
        return []
    pulses, radars = math.prod(shapes["time"]), math.prod(shapes["boresight"])

    def lengths(shape: Shape) -> list[int]:
        kept = squeezed(shape) or (1,)
        shared = [kept[0]] if len(kept) == 1 else []
        return shared + ([math.prod(kept[1:])] if kept[0] == radars and len(kept) <= 2 else [])

    others = [lengths(shapes[_MEASURES[axis]]) for axis in iq_axes(shapes)[2:]]
    return list(itertools.product([pulses], [radars], *others))


def reordering_advice(shape: Shape, shapes: dict[str, Shape]) -> str | None:
    """How to put in order an `iq` that has the right axes in the wrong order. Never applied unasked: the same
    script would be misread in silence on the day when two of its axes have one length."""
    implied, axes = implied_iq_shapes(shapes), iq_axes(shapes)
    if shape in implied or len(shape) > len(axes):
        return None
    padded = shape + (1,) * (len(axes) - len(shape))
    for wanted in (option for option in implied if sorted(option) == sorted(padded)):
        advice = f"`iq` has shape {shape}, but the other fields need {wanted}, which is ({', '.join(axes)}). "
        if len(set(squeezed(wanted))) < len(squeezed(wanted)):
            return advice + "Reorder its axes, with NumPy's transpose or MATLAB's permute."
        orders = itertools.permutations(range(len(axes)))
        order = next(order for order in orders if tuple(padded[i] for i in order) == wanted)
        expanded = "iq" if padded == shape else f"iq[...{', None' * (len(axes) - len(shape))}]"
        in_matlab = " ".join(str(axis + 1) for axis in order)
        return advice + f"Use {expanded}.transpose{order}, or in MATLAB permute(iq, [{in_matlab}])."
    return None


def missing_axes(shape: Shape, shapes: dict[str, Shape]) -> str:
    """The message for an `iq` whose axes cannot be told."""
    axes = iq_axes(shapes)
    if len(shape) == len(_AXES) > len(axes):
        return (
            f"`iq` has shape {shape}, with five axes, but `chirp_time` is missing. For ({', '.join(_AXES)}), add each "
            f"chirp's time in s after its pulse's. Without chirps, `iq` needs the 4 axes ({', '.join(axes)})."
        )
    implied = "".join(f", which the other fields put at {option}" for option in implied_iq_shapes(shapes)[:1])
    needs = "with `chirp_time` it needs" if "chirp" in axes else "needs"
    return f"`iq` has shape {shape}, but {needs} the {len(axes)} axes ({', '.join(axes)}){implied}. Correct it or them."
