"""Captures as recorders write them: each is read right, or refused with its cause."""

import warnings

import numpy as np
import pytest
from capture_scenes import FRAMES, assert_right, cfg, imported, mixer_output, packets, written

from mrblat.models import DoubtfulResultWarning, InputError, import_captures

pytestmark = pytest.mark.quick
CHIRPS = mixer_output()
PLAIN, HALF = written(CHIRPS), written(CHIRPS[..., np.arange(128) % 4 < 2])
FRAME = len(PLAIN) // FRAMES
HEADER = bytes.fromhex("dc0adc0ada0cda0c") + bytes(range(1, 57))
HEADERS_ON = cfg(more="lvdsStreamCfg -1 1 1 1")
NOISE = written(mixer_output(size=0))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    recording = imported(tmp_path_factory.mktemp("plain"), PLAIN)
    assert_right(recording)
    return recording.iq


def without(content, at, count=1456):
    return content[:at] + content[at + count :]


def shuffled(pieces):
    return b"".join([*pieces[:3], pieces[5], pieces[4], pieces[3], pieces[1], *pieces[6:]])


FORMS = {
    "streaming off": (PLAIN, cfg(more="lvdsStreamCfg -1 0 0 0")),
    "interleaved": (written(CHIRPS, interleaved=True), cfg(interleaved=True)),
    "IQIQ": (written(CHIRPS, lanes=1), cfg()),
    "IQIQ of a four-lane board": (written(CHIRPS, 1, True), cfg("xWR14xx")),
    "four lanes, receivers in turn": (written(CHIRPS, 4, False), cfg("xWR14xx")),
    "offset binary": (written(CHIRPS, offset=2**15), cfg()),
    "offset binary, IQIQ": (written(CHIRPS, lanes=1, offset=2**15), cfg()),
    "offset binary, 12 bits": (written(CHIRPS, offset=2**11), cfg().replace("adcCfg 2", "adcCfg 0")),
    "chirp headers": (written(CHIRPS, header=HEADER), cfg()),
    "reordered chirp headers": (written(CHIRPS, 1, header=bytes.fromhex("dc0ada0c" * 2) + HEADER[8:]), HEADERS_ON),
    "packet headers": (b"".join(packets(PLAIN)), cfg()),
    "short packet headers": (b"".join(packets(PLAIN, with_length=False)), cfg()),
    "packets out of order and twice": (shuffled(packets(PLAIN)), cfg()),
    "both headers": (b"".join(packets(written(CHIRPS, header=HEADER))), cfg()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(tmp_path, plain, form):
    assert np.array_equal(imported(tmp_path, *FORMS[form]).iq, plain)


def test_four_lanes_keep_their_order_in_a_cluttered_scene_at_boresight(tmp_path):
    random = np.random.default_rng(0)
    room = sum(mixer_output(ranges=np.full(FRAMES, own), bearing=0, noise=2) for own in random.uniform(0.2, 1, 12))
    for interleaved in (True, False):
        iq = imported(tmp_path, written(room, 4, interleaved), cfg("xWR14xx"), 'combine_loops = "first"').iq
        assert np.array_equal(iq[:, 0], room.round().conj().reshape(FRAMES, 2, 8, 128)[:, 0])


def test_loud_signed_words_are_not_taken_for_offset_binary(tmp_path):
    assert_right(imported(tmp_path, written(mixer_output(size=31000))))


def test_two_lanes_carry_an_odd_number_of_samples_across_receivers(tmp_path):
    assert_right(imported(tmp_path, written(mixer_output(samples=127)), cfg(samples=127)))


def test_real_samples_and_the_eight_argument_frame_of_an_awr2944(tmp_path):
    setup = cfg("AWR294X", (1, 3, 4), real=True).replace("50 1 0", "128 50 1 0")
    moving = mixer_output("xwr2944", (1, 3, 4)) * np.exp(0.4j * np.arange(6 * FRAMES))[:, None, None]
    recording = imported(tmp_path, written(moving.real), setup)
    assert_right(recording)
    assert recording.max_range == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize("frames", [0, FRAMES])
def test_half_the_lanes_are_named_and_then_read(tmp_path, frames):
    with pytest.raises(InputError, match=r"half the LVDS lanes are captured\. .*`half_lanes = true`"):
        imported(tmp_path, HALF, cfg(frames=frames))
    assert_right(imported(tmp_path, HALF, cfg(frames=frames), "half_lanes = true"))


def parts(folder, pattern, *contents):
    (folder / "board.cfg").write_text(cfg())
    paths = [folder / pattern.format(index) for index in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    return paths


@pytest.mark.parametrize(("pattern", "cut"), [("a_{}.bin", 50_001), ("a_Raw_{}.bin", 6 * FRAME)])
def test_parts_are_joined_whether_or_not_all_are_named(tmp_path, plain, pattern, cut):
    paths = parts(tmp_path, pattern, PLAIN[:cut], PLAIN[cut:])
    for given in (paths[0], paths):
        assert np.array_equal(import_captures(given, tmp_path / "board.cfg").iq, plain)
    with pytest.raises(InputError, match="continues a capture"):
        import_captures(paths[1], tmp_path / "board.cfg")


def test_numbered_captures_that_are_whole_are_not_joined(tmp_path):
    paths = parts(tmp_path, "run_{}.bin", PLAIN, PLAIN)
    with pytest.warns(DoubtfulResultWarning, match=r"run_1\.bin was not read"):
        assert len(import_captures(paths[0], tmp_path / "board.cfg").time) == FRAMES
    (tmp_path / "board.cfg").write_text(cfg(frames=FRAMES))
    with pytest.raises(InputError, match="places 1 radars, and there are 2 captures"):
        import_captures(paths, tmp_path / "board.cfg")


def test_a_missing_part_is_refused(tmp_path):
    paths = parts(tmp_path, "a_Raw_{}.bin", PLAIN, PLAIN, PLAIN)
    paths[1].unlink()
    with pytest.raises(InputError, match=r"a_Raw_1\.bin is missing"):
        import_captures(paths[0], tmp_path / "board.cfg")


@pytest.mark.parametrize("form", ["streaming off", "interleaved", "chirp headers"])
@pytest.mark.parametrize(("packet", "count", "end"), [(19, 1, None), (30, 3, 55 * 1456), (60, 1, None)])
def test_no_frame_after_an_unmarked_loss_is_kept(tmp_path, plain, form, packet, count, end):
    content, setup = FORMS[form]
    with pytest.warns(DoubtfulResultWarning, match="lost packets are not filled"):
        iq = imported(tmp_path, without(content, 1456 * packet, 1456 * count)[:end], setup).iq
    before = 1456 * packet * FRAMES // len(content)
    assert before - 2 <= len(iq) <= before
    assert np.array_equal(iq, plain[: len(iq)])


def test_marked_losses_become_missing_samples(tmp_path, plain):
    pieces = packets(PLAIN)
    with pytest.warns(DoubtfulResultWarning, match="lost packets with 2,912 bytes"):
        numbered = imported(tmp_path, b"".join(pieces[1:20] + pieces[21:]), keys='combine_loops = "mean"').iq
    assert np.flatnonzero(np.isnan(numbered).any((1, 2, 3))).tolist() == [0, 3]
    assert np.array_equal(np.isnan(numbered[0]).sum(), 1456 // 4)
    # Its last 16 bytes are all that this gap takes from frame 4.
    filled = imported(tmp_path, PLAIN[: 4 * FRAME - 1440] + bytes(1456) + PLAIN[4 * FRAME + 16 :]).iq
    assert np.isnan(filled[4]).sum() == 4
    assert np.array_equal(filled[5:], plain[5:])


@pytest.mark.parametrize(("content", "cause"), [(PLAIN, "in step to the end"), (NOISE, "do not show whether")])
def test_a_short_capture_says_only_what_its_samples_show(tmp_path, content, cause):
    with pytest.warns(DoubtfulResultWarning, match=f"10 whole ones.*{cause}"):
        imported(tmp_path, content[: 60 * 1456])


REFUSED = {
    "packet short of 12 frames": (without(NOISE, 20 * 1456), cfg(), None),
    "no frame is seen to be in step": (PLAIN[1456:], cfg(), None),
    "128 samples long, not 136": (PLAIN, cfg(samples=136), None),
    "128 samples long, not 96": (PLAIN, cfg(samples=96), None),
    "128 samples long, not 256": (PLAIN, cfg(samples=256), None),
    "give `lanes = 1`": (FORMS["IQIQ"][0], cfg(), "lanes = 2"),
    "give `interleaved = true`": (FORMS["interleaved"][0], cfg(), None),
    "are interleaved, against": (written(CHIRPS.real, interleaved=True), cfg("AWR294X", real=True), None),
    "give `interleaved = false`": (written(CHIRPS, 4, False), cfg("xWR14xx", interleaved=True), None),
    "chirp headers every 2,112 bytes": (FORMS["chirp headers"][0], cfg(samples=124), None),
    "does not begin with one": (FORMS["chirp headers"][0][1456:], cfg(), None),
    "no chirp headers, but its setup": (PLAIN, HEADERS_ON, None),
    "the one at byte 2,940 is broken": (without(FORMS["packet headers"][0], 2000, 10), cfg(), None),
    "over half of those packets were lost": (b"".join(packets(PLAIN)[::3]), cfg(), None),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, *REFUSED[message])


@pytest.mark.parametrize("seed", range(6))
def test_a_room_with_leakage_and_interference_raises_no_alarm(tmp_path, seed):
    random, samples = np.random.default_rng(seed), np.arange(128)
    walls = sum(
        random.uniform(30, 600) * np.exp(1j * random.uniform(0.03, 2.5) * samples + 1j * random.normal(0, 2, (4, 1)))
        for _ in range(12)
    )
    room = CHIRPS + walls + 900 * np.exp(-samples / 3) + random.normal(0, 80, (4, 1))
    room[random.integers(len(room), size=4), :, 50:56] += random.normal(0, 3000, (4, 4, 6))
    lanes, interleaved = [(2, False), (1, False), (2, True)][seed % 3]
    iq = imported(
        tmp_path, written(room, lanes, interleaved), cfg(interleaved=interleaved), 'combine_loops = "first"'
    ).iq
    assert np.array_equal(iq[:, 0], room.round().conj().reshape(FRAMES, 2, 8, 128)[:, 0])


@pytest.mark.parametrize("form", ["packet headers", "both headers", "chirp headers"])
def test_fuzzed_headers_import_or_give_a_clean_error(tmp_path, mutations, form):
    content, refused = FORMS[form][0], 0
    for start in mutations(content[:24], 40):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DoubtfulResultWarning)
            try:
                imported(tmp_path, start + content[24:9000])
            except InputError:
                refused += 1
    assert 0 < refused < 40
