"""DCA1000 captures, written word by word from TI's documented layout, and the cleaning that measured data need."""

import cmath
import functools
import itertools
import math
import struct
from dataclasses import replace

import numpy as np
import pytest
from conftest import PULSES, errors
from scipy.constants import speed_of_light

from mrblat.inference import fit
from mrblat.models import (
    DoubtfulResultWarning,
    InputError,
    Scenario,
    calibrate_channels,
    gate_range,
    import_captures,
    load_recording,
    reduce_recording,
    remove_background,
    simulate,
)

CFG = """% Platform:xWR18xx
dfeDataOutputMode 1
channelCfg 15 5 0
adcCfg 2 1
adcbufCfg -1 0 0 1 1
profileCfg 0 77 20 6 40 0 0 60 1 64 2000 0 0 30
chirpCfg 0 0 0 0 0 0 0 4
chirpCfg 1 1 0 0 0 0 0 1
frameCfg 0 1 4 30 50 1 0
lvdsStreamCfg -1 0 1 0
sensorStart
"""
WAVELENGTH = speed_of_light / (77e9 + 60e12 * (6e-6 + 31.5 / 2e6))


def target(time):
    return -0.5 + 0.9 * time, 0.9 + 0.5 * time


TRUTH = np.transpose(target(0.05 * np.arange(PULSES) + 4 * 60e-6))  # in the middle of each frame


@functools.cache
def chirps(radar_x=0.0, wall=0, chirp_period=60e-6):
    """[chirp][receiver][sample] of the mixer's output. TX3, two wavelengths to the left of TX1, fires first."""
    random, every = np.random.default_rng(0), []
    for frame, chirp in itertools.product(range(PULSES), range(8)):
        every.append([])
        for receiver in range(4):
            antennas = [(radar_x + WAVELENGTH * place, 0) for place in ((-1, 1)[chirp % 2], 0.75 - receiver / 2)]
            points = ((target(0.05 * frame + chirp_period * chirp), 40), ((0.3, 1.6), wall))
            echoes = [(sum(math.dist(point, own) for own in antennas) / speed_of_light, size) for point, size in points]
            every[-1].append(
                [
                    sum(
                        size * cmath.exp(2j * math.pi * (77e9 + 60e12 * (6e-6 + n / 2e6)) * delay)
                        for delay, size in echoes
                    )
                    + complex(*noise)
                    for n, noise in enumerate(random.normal(0, 60, (64, 2)))
                ]
            )
    return every


def capture(lanes=2, swapped=False, bits=16, receivers=4, **scene):
    words = []
    for chirp in chirps(**scene):
        parts = [[(z.imag, z.real) if swapped else (z.real, z.imag) for z in row] for row in chirp[:receivers]]
        if lanes == 2:
            for row, n, part in itertools.product(parts, range(0, 64, 2), range(2)):
                words += [row[n][part], row[n + 1][part]]
        else:
            for n, part, lane in itertools.product(range(64), range(2), range(4)):
                words.append(parts[lane][n][part] if lane < receivers else 0)
    return b"".join(struct.pack("<H", round(word) % 2**bits) for word in words)


@pytest.fixture
def imported(tmp_path):
    def load(*contents, cfg=CFG, keys=None):
        paths = [tmp_path / f"radar{index}.bin" for index in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content)
        (tmp_path / "board.cfg").write_bytes(cfg.encode() if isinstance(cfg, str) else cfg)
        (tmp_path / "board.toml").write_text(f'cfg = "board.cfg"\n{keys}')
        return import_captures(paths, tmp_path / ("board.toml" if keys else "board.cfg"))

    return load


def test_a_capture_imports_and_tracks_to_its_truth(tmp_path, run, imported):
    imported(capture())
    assert run("import radar0.bin --config board.cfg -o board.nc")[0] == 0
    recording = load_recording("board.nc")
    assert errors(fit(recording, "structured"), TRUTH).max() < 0.01
    # Without the Doppler match, the target's motion between the two transmitters turns the bearing.
    assert errors(fit(imported(capture(), keys='combine_loops = "mean"'), "structured"), TRUTH).max() > 0.01
    # With longer chirps the phase turns by up to 0.7 turns a loop, and the wrong alias is 30 cm off.
    assert errors(fit(imported(capture(chirp_period=7e-4)), "structured"), TRUTH).max() < 0.03


@pytest.mark.parametrize(
    ("written", "old", "new", "keys"),
    [
        ({"lanes": 4}, "xWR18xx", "xWR14xx", None),
        ({"swapped": True}, "-1 0 0 1 1", "0 1 1 1", None),
        ({"bits": 12}, "adcCfg 2", "ADCCFG\t0", None),
        ({}, "% Platform:xWR18xx", "", "transmitters_wavelengths = [0, 1, 2]"),
        ({"lanes": 4}, "% Platform:xWR18xx", "", "transmitters_wavelengths = [0, 1, 2]"),
    ],
)
@pytest.mark.quick
def test_other_layouts_give_the_same_samples(imported, written, old, new, keys):
    assert np.array_equal(imported(capture(**written), cfg=CFG.replace(old, new), keys=keys).iq, imported(capture()).iq)


def test_idle_lanes_are_skipped(imported):
    cfg = CFG.replace("channelCfg 15", "channelCfg 3")
    four = imported(capture(4, receivers=2), cfg=cfg, keys="lanes = 4")
    assert np.array_equal(four.iq, imported(capture(receivers=2), cfg=cfg).iq)
    np.testing.assert_allclose(four.element_position[0], WAVELENGTH * np.array([-2, -2.5, 0, -0.5]))


def test_a_cut_off_frame_lost_packets_and_split_files(tmp_path, imported):
    content, whole = bytearray(capture()), imported(capture())
    content[3 * 8192 + 1024 : 3 * 8192 + 1536] = bytes(512)
    (tmp_path / "a_Raw_0.bin").write_bytes(content[:100_001])
    (tmp_path / "a_Raw_1.bin").write_bytes(content[100_001:-1001])
    with pytest.warns(DoubtfulResultWarning, match="29 whole ones"):
        cut = import_captures(tmp_path / "a_Raw_0.bin", tmp_path / "board.cfg")
    assert np.argwhere(np.isnan(cut.iq).any(-1)).tolist() == [[3, 0, 4], [3, 0, 5]]
    assert np.array_equal(cut.iq[4:], whole.iq[4:29])


def test_captures_merge_on_one_clock_without_their_background(imported):
    keys = "remove_background = true\nradars = [{ position_m = [0, 0] }, { position_m = [0.6, 0], start_time_s = %g }]"
    contents = capture(wall=300), capture(radar_x=0.6, wall=300)
    assert errors(fit(imported(*contents, keys=keys % 0), "detect-track"), TRUTH).max() < 0.01
    staggered = imported(*contents, keys=keys % 0.02)
    np.testing.assert_allclose(staggered.time[:3], [0, 0.02, 0.05])
    assert np.isnan(staggered.iq[:3, :, 0, 0]).tolist() == [[False, True], [True, False], [False, True]]


@pytest.mark.parametrize(
    ("content", "old", "new", "message"),
    [
        (lambda: capture(swapped=True), "", "", 'I and Q are swapped.*iq_order = "qi"'),
        (lambda: capture(4), "", "", "described with 2 lanes, but its samples fit 4"),
        (capture, "xWR18xx", "xWR14xx", "described with 4 lanes, but its samples fit 2"),
        (lambda: capture()[: 15 * 8192], "", "", "15 frames where 30.*lane mode halves"),
        (lambda: capture(4, receivers=2), "", "", "2 of its 4 lanes hold only zeros"),
        (lambda: struct.pack("<II", 1, 1456) + bytes(6) + capture(), "", "", "packet headers"),
        (bytes, "", "", "empty"),
        (capture, "adcCfg 2 1", "adcCfg 2 3", "Line 4: adcCfg asks for pseudo-real samples"),
        (capture, "-1 0 1 0", "-1 1 1 0", "Line 10: lvdsStreamCfg streams headers"),
        (capture, "0 0 0 0 4", "0 0 0 0 5", "Line 7: chirpCfg must enable exactly one"),
        (capture, "0 77 20", "0 77,5 20", "Line 6: profileCfg needs"),
        (capture, "xWR18xx", "xWR68xx_AOP", "transmitters_wavelengths"),
    ],
)
@pytest.mark.quick
def test_what_can_be_detected_is_refused(imported, content, old, new, message):
    with pytest.raises(InputError, match=message):
        imported(content(), cfg=CFG.replace(old, new) if old else CFG)


@pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")
@pytest.mark.parametrize("part", ["cfg", "capture"])
def test_fuzzed_files_import_or_give_a_clean_error(imported, mutations, part):
    content, refused = capture()[: 2 * 8192], 0
    for mutated in mutations(CFG.encode() if part == "cfg" else content[:9000], 600 if part == "cfg" else 150):
        try:
            imported(content, cfg=mutated) if part == "cfg" else imported(mutated[: len(mutated) * mutated[5] // 200])
        except InputError:
            refused += 1
    assert refused > 20


def still(scenario, place, **options):
    return simulate(Scenario(scenario.time, np.tile([*place, 0, 0], (PULSES, 1))), **options)


def with_wall(recording, scenario, place):
    return replace(recording, iq=recording.iq + still(scenario, place, snr_offset=100).iq * 3e-4)


def test_background_removal_uncovers_the_target(scenario, recording):
    cluttered = with_wall(recording, scenario, (60, 150))
    empty = with_wall(simulate(replace(scenario, cross_section=0), seed=5), scenario, (60, 150))
    with pytest.warns(DoubtfulResultWarning, match="stand still"):
        assert errors(fit(cluttered), np.tile([60, 150], (PULSES, 1))).max() < 1
    for background in (None, empty):
        assert errors(fit(remove_background(cluttered, background)), recording.truth).max() < 3
    with pytest.warns(DoubtfulResultWarning, match="faint static target"):
        short = remove_background(cluttered, empty.select(slice(4)))
    np.testing.assert_allclose(short.noise_variance, 1.25 * recording.noise_variance)


def test_a_gate_ignores_clutter_outside_it_in_the_track_and_in_the_noise(scenario, recording):
    near = with_wall(replace(recording, noise_variance=None), scenario, (50, 90))
    near = replace(near, iq=recording.iq + (near.iq - recording.iq) / 8)
    gated = gate_range(near, 180, 450)
    assert errors(fit(gated), recording.truth).max() < 3
    far = np.s_[:, :, 110:150]
    level = np.mean(reduce_recording(gated).profiles[far] ** 2) / np.mean(
        reduce_recording(recording).profiles[far] ** 2
    )
    assert level == pytest.approx(1, abs=0.25)


def test_calibration_undoes_gains_phases_and_a_range_bias(scenario):
    random, clean = np.random.default_rng(0), simulate(scenario, snr_offset=15)
    gains = random.uniform(0.75, 1.3, (3, 9, 1)) * np.exp(1j * random.uniform(-3, 3, (3, 9, 1)))
    fault = gains * np.exp(-4j * np.pi * clean.frequency[:, None] * np.reshape([5, -9, 2], (3, 1, 1)) / speed_of_light)
    recording, reflector = (
        replace(one, iq=one.iq * fault) for one in (clean, still(scenario, (20, 90), snr_offset=25))
    )
    assert abs(fit(calibrate_channels(recording, reflector, (20, 90))).mean - fit(clean).mean)[:, :2].max() < 0.05
    reflector.iq[:, 1, 3] *= 0.1
    with pytest.warns(DoubtfulResultWarning, match="Radar 1's channels 3 "):
        assert np.isnan(calibrate_channels(recording, reflector, (20, 90)).iq[:, 1, 3]).all()
    with pytest.raises(InputError, match="no clear, still reflector"):
        calibrate_channels(recording, reflector, (20, 190))
