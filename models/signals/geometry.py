"""Between the global frame (x, y) and a radar's own view. Works on NumPy and JAX arrays alike."""

from typing import Any

SPEED_OF_LIGHT = 299_792_458.0


def to_local(position: Any, radar_position: Any, facing: Any) -> tuple[Any, Any]:
    """The paper's (u, v): metres to the right of, and along, the boresight unit vector `facing`."""
    east = position[..., 0] - radar_position[..., 0]
    north = position[..., 1] - radar_position[..., 1]
    return east * facing[..., 1] - north * facing[..., 0], east * facing[..., 0] + north * facing[..., 1]


def to_global(right: Any, ahead: Any, radar_position: Any, facing: Any) -> Any:
    """The inverse of `to_local`: global = R·local + p."""
    rightward = facing[..., ::-1] * facing.__array_namespace__().asarray([1.0, -1.0])
    return radar_position + right[..., None] * rightward + ahead[..., None] * facing


def range_and_sine(position: Any, radar_position: Any, facing: Any) -> tuple[Any, Any]:
    """Range in m, and sin θ with θ clockwise from boresight: all that a line array can measure."""
    right, ahead = to_local(position, radar_position, facing)
    distance = right.__array_namespace__().sqrt(right**2 + ahead**2 + 1e-24)  # finite gradients on top of the radar
    return distance, right / distance


def polar_jacobian(position: Any, radar_position: Any, facing: Any) -> Any:
    """The derivatives (..., range or sin θ, x or y) of `range_and_sine`."""
    distance, sine = range_and_sine(position, radar_position, facing)
    cosine = to_local(position, radar_position, facing)[1] / distance
    outward, across = to_global(sine, cosine, 0, facing), to_global(cosine, -sine, 0, facing)
    return sine.__array_namespace__().stack([outward, across * (cosine / distance)[..., None]], axis=-2)


def facing_vector(boresight: Any) -> Any:
    """The unit vector of a boresight given in degrees clockwise from +y."""
    xp = boresight.__array_namespace__()
    return xp.stack([xp.sin(xp.deg2rad(boresight)), xp.cos(xp.deg2rad(boresight))], axis=-1)
