"""From latitude and longitude to metres east and north of a scenario's origin."""

import numpy as np

_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3  # WGS 84
_PX4_RADIUS = 6_371_000.0


def east_north(latitude: np.ndarray, longitude: np.ndarray, origin: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """On the plane that touches the ellipsoid at `origin`. Angles are in degrees."""
    latitude = np.deg2rad(np.r_[origin[0], latitude])
    longitude = np.deg2rad(np.r_[0, longitude - origin[1]])
    radius = _EQUATOR_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    outward, east = radius * np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
    axial = radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    north = np.cos(latitude[0]) * axial - np.sin(latitude[0]) * outward
    return east[1:], north[1:] - north[0]


def from_px4_map(
    east: np.ndarray, north: np.ndarray, reference_latitude: np.ndarray, reference_longitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Latitude and longitude. PX4's local frame is the azimuthal equidistant map of a sphere, so its metres differ
    from the ellipsoid's by up to 0.6%."""
    arc, bearing, start = np.hypot(east, north) / _PX4_RADIUS, np.arctan2(east, north), np.deg2rad(reference_latitude)
    outward = np.cos(start) * np.cos(arc) - np.sin(start) * np.sin(arc) * np.cos(bearing)
    axial = np.sin(start) * np.cos(arc) + np.cos(start) * np.sin(arc) * np.cos(bearing)
    sideways = np.sin(arc) * np.sin(bearing)
    latitude, turn = np.arctan2(axial, np.hypot(outward, sideways)), np.arctan2(sideways, outward)
    return np.rad2deg(latitude), reference_longitude + np.rad2deg(turn)
