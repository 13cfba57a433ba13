"""Array shapes as MATLAB and NumPy leave them: axes of size 1 come and go, and the order of the others is kept."""

import itertools
import math

Shape = tuple[int, ...]
AXES = ("pulse", "radar", "channel", "sample")


def squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def matching(shape: Shape, accepted: list[Shape]) -> Shape | None:
    """The accepted shape that is `shape`, or else the first that differs from it only by axes of size 1."""
    if shape in accepted:
        return shape
    return next((option for option in accepted if squeezed(option) == squeezed(shape)), None)


def iq_shape(shape: Shape, shapes: dict[str, Shape]) -> Shape:
    """With the axes put back that `squeeze` takes out, where the `shapes` of the other fields leave no doubt."""
    if len(shape) >= len(AXES):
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

    return list(
        itertools.product([pulses], [radars], lengths(shapes["element_position"]), lengths(shapes["frequency"]))
    )


def reordering_advice(shape: Shape, shapes: dict[str, Shape]) -> str | None:
    """How to put in order an `iq` that has the right axes in the wrong order. Never applied unasked: the same
    script would be misread in silence on the day when two of its axes have one length."""
    implied = implied_iq_shapes(shapes)
    if shape in implied or len(shape) > len(AXES):
        return None
    padded = shape + (1,) * (len(AXES) - len(shape))
    for wanted in (option for option in implied if sorted(option) == sorted(padded)):
        advice = f"`iq` has shape {shape}, but the other fields need {wanted}, which is ({', '.join(AXES)}). "
        if len(set(squeezed(wanted))) < len(squeezed(wanted)):
            return advice + "Reorder its axes, with NumPy's transpose or MATLAB's permute."
        order = next(axes for axes in itertools.permutations(range(4)) if tuple(padded[i] for i in axes) == wanted)
        expanded = "iq" if padded == shape else f"iq[...{', None' * (len(AXES) - len(shape))}]"
        in_matlab = " ".join(str(axis + 1) for axis in order)
        return advice + f"Use {expanded}.transpose{order}, or in MATLAB permute(iq, [{in_matlab}])."
    return None


def missing_axes(shape: Shape, shapes: dict[str, Shape]) -> str:
    """The message for an `iq` whose axes cannot be told."""
    implied = "".join(f", which the other fields put at {option}" for option in implied_iq_shapes(shapes)[:1])
    return f"`iq` has shape {shape}, but needs the 4 axes ({', '.join(AXES)}){implied}. Correct it or them."
