"""Where a capture's antennas are: as the user states them, as on a named board, or as the setup's chip implies."""

import warnings
from typing import Any

from mrblat.models.formats.captures.boards import BOARDS, RECEIVER_ROW, STATE_THE_ARRAY, Board, boards_with
from mrblat.models.formats.captures.setups.chip_state import ChipState
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError

TRANSMITTERS, RECEIVERS = "transmitters_wavelengths", "receivers_wavelengths"
HEIGHTS = ("transmitter_heights_wavelengths", "receiver_heights_wavelengths")


def band_of(frequency_hz: float) -> int | None:
    return 60 if 55e9 < frequency_hz < 66e9 else 77 if 74e9 < frequency_hz < 83e9 else None


def antenna_keys(
    stated: Any, named: Board | None, setup: ChipState | None
) -> tuple[dict[str, Any], Board | None, list[str]]:
    """The keys that the description `stated` leaves open, the board that they come from, and what was assumed."""
    band, chip = band_of(stated.start_frequency_hz), setup.chip if setup else None
    given = [key for key in (TRANSMITTERS, RECEIVERS) if getattr(stated, key) is not None]
    if named is not None and named.band_ghz != band:
        raise InputError(
            f"Its chirps start at {stated.start_frequency_hz / 1e9:g} GHz, but an {named.name} is a {named.band_ghz} "
            "GHz board. Check --board."
        )
    fitting = [named] if named else [board for board in boards_with(chip or "") if board.band_ghz == band]
    keys: dict[str, Any] = {"lanes": fitting[0].lanes} if fitting else {}
    if given:  # stated places may be those of a board that is turned, so its heights are not taken over
        keys["lacks_heights"] = any(_heights_left_open(stated, board) for board in fitting)
    if given and named is None:
        return keys | _completed(stated, given, fitting), None, _as_stated(given)
    if named is None:
        if not chip and band != 60 and len(set(stated.transmitter_order)) == 1:
            row = {TRANSMITTERS: [0.0] * 4, RECEIVERS: list(RECEIVER_ROW)}
            return row, None, ["No board is named, so the receivers are a row λ/2 apart, with RX1 on the right."]
        _check_one_board(fitting, band, setup)
    board = fitting[0]
    if setup and setup.inverts_receivers and min(board.receiver_signs) > 0 and stated.receiver_signs is None:
        text = f"The setup inverts some receivers, as for an ODS or AOP board, but an {board.name} has none such."
        warnings.warn(Doubt("doubtful-board", f"{text} Check --board."), DoubtfulResultWarning, stacklevel=5)
    if max(stated.transmitter_order) > len(board.transmitters) and TRANSMITTERS not in given:
        raise InputError(f"It uses TX{max(stated.transmitter_order)}, which an {board.name} lacks. Check --board.")
    keys |= {TRANSMITTERS: list(board.transmitters), RECEIVERS: list(board.receivers)}
    keys["receiver_signs"] = list(board.receiver_signs)
    if not given:
        keys |= dict(zip(HEIGHTS, map(list, (board.transmitter_heights, board.receiver_heights)), strict=True))
    return keys, board, _about_board(board, named is not None, chip) + (_as_stated(given) if given else [])


def _heights_left_open(stated: Any, board: Board) -> bool:
    """Whether the antennas in use stand at different heights on `board`, and the description does not give them."""
    used = ((board.transmitter_heights, stated.transmitter_order), (board.receiver_heights, stated.receivers))
    return any(
        getattr(stated, key) is None and len({height for own, height in enumerate(heights, 1) if own in numbers}) > 1
        for key, (heights, numbers) in zip(HEIGHTS, used, strict=True)
    )


def _check_one_board(fitting: list[Board], band: int | None, setup: ChipState | None) -> None:
    chip = setup.chip if setup else None
    if len(fitting) > 1:
        cause = f"The boards with an {chip} have different antennas"
    elif fitting and setup and setup.inverts_receivers and min(fitting[0].receiver_signs) > 0:
        cause = f"It inverts some receivers, which the usual board with an {chip} does not"
    elif fitting:
        return
    elif chip:
        cause = f"It names an {chip}, and no such board is supported{f' at {band} GHz' if band else ''}"
    else:
        cause = "It names no board, so the antennas' places are not known"
    choices = fitting if len(fitting) > 1 else [board for board in BOARDS.values() if band in (None, board.band_ghz)]
    raise InputError(f"{cause}. Give --board ({', '.join(board.name for board in choices)}), {STATE_THE_ARRAY}.")


def _completed(stated: Any, given: list[str], fitting: list[Board]) -> dict[str, Any]:
    """The other half of an array that is stated in part. It rises with the antenna's number, as the user's own does."""
    if len(given) == 2:
        return {}
    places = getattr(stated, given[0])
    if given == [TRANSMITTERS]:
        keys = {RECEIVERS: [-place for place in RECEIVER_ROW]}
    elif len(set(stated.transmitter_order)) == 1:
        return {TRANSMITTERS: [0.0] * 4}
    else:
        keys = {TRANSMITTERS: [-place for place in fitting[0].transmitters]} if len(fitting) == 1 else {}
    if fitting and all(board.receivers != RECEIVER_ROW for board in fitting):
        return {}
    if keys and places[-1] < places[0]:
        warnings.warn(
            Doubt(
                "half-stated-array",
                f"`{given[0]}` falls, but `{next(iter(keys))}` is not stated and so rises. On TI's boards both run the "
                "same way. State both, or give --board.",
            ),
            DoubtfulResultWarning,
            stacklevel=6,
        )
    return keys


def _as_stated(given: list[str]) -> list[str]:
    return [
        f"The array is as stated in {' and '.join(f'`{key}`' for key in given)}, positive to the right. On an upright "
        "TI board the places fall with the antenna's number, so rising ones mirror x."
    ]


def _about_board(board: Board, is_named: bool, chip: str | None) -> list[str]:
    assumed = ["The board stands upright, and its antennas are spaced for the middle of the sampled band."]
    if not is_named:
        assumed.append(f"The setup's {chip} is on TI's {board.name} board. If not, give --board.")
    elif chip and board not in boards_with(chip):
        assumed.append(f"The board is an {board.name}, though the setup names an {chip}.")
    return assumed
