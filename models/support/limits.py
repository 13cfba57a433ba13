"""The largest inputs that are accepted. They are checked before anything of that size is allocated."""

from mrblat.models.support.errors import InputError

GB = 2**30
MOST = {"pulses": 1_000_000, "radars": 128, "chirps": 65_536, "channels": 1024, "samples": 262_144}
MOST_IQ_BYTES = 32 * GB  # decompressed
MOST_ARRAY_BYTES = 4 * GB  # of anything that is held in memory whole: profiles, draws, a simulation
MOST_FIELD_BYTES = GB // 2  # of any field of a recording but `iq`
MOST_APERTURE = 512  # wavelengths


def check_count(name: str, count: float) -> None:
    if count > MOST[name]:
        raise InputError(f"There are {count:,.0f} {name}, and the limit is {MOST[name]:,}. Use fewer at a time.")


def check_bytes(what: str, size: float, most: int, fix: str) -> None:
    if size > most:
        raise InputError(f"{what} would take {size / GB:,.1f} GB, and the limit is {most / GB:g} GB. {fix}")


def check_iq_size(shape: tuple[int, ...], sample_bytes: int, most: int = MOST_IQ_BYTES) -> None:
    size = float(sample_bytes)
    for length in shape:
        size *= length
    names = [name for name in MOST if name != "chirps" or len(shape) == len(MOST)]
    try:
        for name, count in zip(names, shape, strict=False):
            check_count(name, count)
    except InputError as error:
        axes = ", ".join(name.removesuffix("s") for name in names)
        raise InputError(f"`iq` has shape {shape}, read as ({axes}). {error}") from None
    check_bytes("`iq`", size, most, "Split it into shorter stretches.")
