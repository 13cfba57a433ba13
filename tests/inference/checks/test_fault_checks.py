"""The checks for an installation's faults. They are NumPy alone, so most run on the true track with no fit."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

from mrblat.inference import load_result
from mrblat.inference.checks.installation import installation_doubts
from mrblat.inference.checks.jitter import jitter_doubts
from mrblat.inference.checks.linearised import Linearised, flat_sighting
from mrblat.inference.checks.wander import wander_p_value
from mrblat.inference.search.static_echoes import static_echo_doubts
from mrblat.models import Faults, MarkovKinematics, Radar, load_scenario, reduce_recording, save_recording, simulate
from mrblat.models.signals.reduction import reduce_with_doubts
from mrblat.models.simulation.echo_simulator import EchoSimulator

AROUND = (Radar((50, 0)), Radar((240, 290), -115), Radar((-140, 290), 115))


def checked(scenario, echoes, track=None):
    track = scenario.states if track is None else track
    seen = flat_sighting(track, echoes.sensors)
    return installation_doubts(echoes, track, seen, ())


@pytest.mark.parametrize(("snr_offset", "amplitude"), [(-5, "constant"), (15, "fluctuating")])
def test_without_a_fault_the_p_values_are_uniform_even_off_the_true_track(scenario, snr_offset, amplitude):
    simulator, found = EchoSimulator.of(scenario, snr_offset), []
    for seed in range(60):
        diagnostics = checked(
            scenario, simulator.draw(seed, amplitude), scenario.states + np.array([0.2, -0.05, 0, 0])
        )[0]
        tests = diagnostics["fault_p_values"]
        found.append(
            [tests["boresight"], tests["range-bias"], tests["clock"], diagnostics["leave_one_radar_out"]["p_value"][1]]
        )
        assert tests["height"] == 1  # arrays on one line
    assert min(stats.kstest(column, "uniform").pvalue for column in np.transpose(found)) > 0.001


@pytest.mark.quick
@pytest.mark.parametrize(
    ("faults", "code", "words"),
    [
        (
            Faults(boresight_deg=[0, 1, 0]),
            "boresight",
            r"radar 1's boresight seems off by \+(1|0\.9\d)°.*boresight_sd_deg",
        ),
        (
            Faults(range_bias_m=[0, 0, -0.5]),
            "range-bias",
            r"radar 2's ranges seem off by -0\.(5|4[89]|5[12]) m.*range_bias_sd_m",
        ),
        (Faults(clock_s=[0.1, 0, 0]), "clock", r"radar 0's clock seems off by \+0\.(1|09\d) s.*clock_sd_s"),
        (Faults(height_m=20), "height", "about (19|20|21) m above.*height_m"),
        (Faults(channel_phase_sd_deg=5), "channel-phase", "radar 0, 1, 2 differ in phase.*channel_phase_sd_deg"),
        (Faults(wander_sd_m=0.3), "radars-disagree", "extent_m"),
    ],
)
def test_each_fault_is_named_with_its_radar_size_and_key(scenario, faults, code, words):
    faulty = replace(scenario, radars=AROUND, faults=faults)
    doubts = checked(faulty, EchoSimulator.of(faulty, 25).draw(0))[1]
    assert doubts[0].code == code
    assert re.search(words, doubts[0])


def test_the_wander_test_keeps_its_level_and_finds_what_single_pulses_hide():
    long = load_scenario("track-a").select(slice(100, 300))
    echoes, random = reduce_recording(simulate(long, snr_offset=6)), np.random.default_rng(0)
    measured = Linearised.along(long.states, echoes, flat_sighting(long.states, echoes.sensors))
    root = np.linalg.cholesky(measured.information)
    noises = [measured._replace(score=(root @ random.normal(size=(200, 3, 2, 1)))[..., 0]) for _ in range(400)]
    assert np.mean([wander_p_value(own) < 0.05 for own in noises]) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 400)
    sway = 0.15 * np.sin(np.arange(200)[:, None, None] / 5 + np.arange(3)[:, None] * 2) * [1, 0]
    assert np.median([wander_p_value(own.less(sway)) for own in noises[:20]]) < 0.001


def test_a_radar_that_is_left_out_shows_its_own_error(scenario):
    faulty = replace(scenario, radars=AROUND, faults=Faults(boresight_deg=[0, 0.5, 0], range_bias_m=[0, 0.3, 0]))
    found = checked(faulty, EchoSimulator.of(faulty, 20).draw(0))[0]["leave_one_radar_out"]
    for name, unit, expected in (("range", "m", 0.3), ("bearing", "deg", -0.5)):
        offset, sd = (np.array(found[key])[:, 1] for key in (f"{name}_{unit}", f"{name}_sd_{unit}"))
        assert (abs(offset - expected) < 4 * sd + 0.05 * abs(expected)).all() and sd.max() < 0.1 * abs(expected)


@pytest.mark.quick
def test_static_echoes_are_found_beside_a_target_and_a_hovering_one_is_left_alone(scenario):
    def doubts(scene):
        return static_echo_doubts(reduce_with_doubts(simulate(scene, snr_offset=10))[0])

    assert re.search(
        r"strongest 1(19|20|21) m from radar 0",
        doubts(replace(scenario, faults=Faults(reflectors=[(0, 120, 0.002)])))[0],
    )
    assert doubts(scenario) == doubts(replace(scenario, states=np.tile([40, 200, 0, 0], (30, 1)))) == ()


def test_jitter_is_found_in_draws_that_follow_it_and_not_in_the_priors(float64):
    time, precision = np.arange(200) / 10, np.array([1, 1, 0.01, 0.01])
    kinematics = MarkovKinematics(precision, np.diff(time), np.zeros(4), np.ones(4))
    tracks = np.array(jax.jit(lambda key: kinematics.sample(key, (200,)))(jax.random.key(0)))

    def doubts(track):
        return jitter_doubts({"state": track[None, None], "precision": precision[None, None]}, time)

    assert sum(bool(doubts(track)) for track in tracks) <= 1
    tracks[0, :, :2] += np.random.default_rng(0).normal(0, 0.005, (200, 2))
    assert doubts(tracks[0])[0].code == "jitter"


@pytest.mark.slow
def test_a_fault_is_warned_of_and_drawn_and_with_its_key_the_sds_are_honest(run, tmp_path, scenario):
    faults = Faults(boresight_deg=[2, -1, 1.5], range_bias_m=[0.4, -0.3, 0.2], height_m=25)
    recording = simulate(replace(scenario, faults=faults), seed=1, snr_offset=10)
    save_recording(recording, "faulty.nc")
    status, _, warned = run("compare faulty.nc --methods structured -o plain -q")
    assert (status, "boresight_sd_deg" in warned, (tmp_path / "plain" / "left-out.png").exists()) == (0, True, True)
    plain = load_result("plain/structured")
    assert abs((plain.mean - recording.truth) / plain.sd)[:, :2].max() > 6

    (tmp_path / "errors.toml").write_text(
        "boresight_sd_deg = 2\nrange_bias_sd_m = 0.5\nheight_m = 30\nheight_sd_m = 10"
    )
    assert run("fit faulty.nc --method structured --model errors.toml -o honest -q")[0] == 0
    honest = load_result("honest")
    assert "refining_moves" not in honest.diagnostics
    assert honest.warning_codes == ()
    assert abs((honest.mean - recording.truth) / honest.sd)[:, :2].max() < 3
    turns = honest.draws["boresight_error"][0]
    assert (abs(turns.mean(0) - faults.boresight_deg) < 4 * turns.std(0)).all() and turns.std(0).max() < 1
    # Over one line of arrays, the data say nothing of the height, and every metre of it takes from y.
    assert honest.draws["height"].std() == pytest.approx(10, rel=0.15)
    assert np.corrcoef(honest.draws["height"][0], honest.draws["state"][0, :, 15, 1])[0, 1] < -0.9
