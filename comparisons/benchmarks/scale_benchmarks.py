"""How time and memory grow with pulses and radars, in a batch fit and in a streaming node."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from mrblat.comparisons.benchmarks.timing import (
    Finding,
    once,
    peak_memory,
    resident_megabytes,
    settled_megabytes,
    timed,
)
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.methods import fit, resolve_settings, run_method
from mrblat.inference.network.node import RadarNode
from mrblat.inference.network.wire_format import Message
from mrblat.inference.radar.modes import first_mode
from mrblat.inference.radar.problem import Problem
from mrblat.inference.whitening import whitened_log_density
from mrblat.models.signals.echoes import Echoes
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.simulation.simulator import simulate
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.programs.program import program
from mrblat.models.support.progress import progress_bar
from mrblat.models.track_model import build_model

_LAP = 400  # pulses
_BASE_PULSES = 512  # neither it nor ten times it is padded, which would lower the ratio
_LAG = 32
_FITS = {"structured": {}, "mrblat": {"lag": _LAG}}
_GRADIENT = "one NUTS gradient"


def _circling(pulses: int, radars: int) -> EchoSimulator:
    """Laps of a circle at about 8 m/s, between 150 m and 250 m from the radars."""
    seconds, rate = np.arange(pulses) / 10, 2j * np.pi * 10 / _LAP
    offset = 50 * np.exp(rate * seconds)
    states = np.c_[50 + 200j + offset, rate * offset].view(float)
    return EchoSimulator.of(Scenario(seconds, states).with_radar_count(radars))


@program
def _gradient(log_joint: Partial, surrogate: Any, white: dict[str, Any]) -> Any:
    return jax.grad(whitened_log_density, 2)(log_joint, surrogate, white)


@in_float64
def _cost(name: str, pulses: int, radars: int, cache: str | None) -> tuple[float, float]:
    """Seconds, and the peak MB of the data and the work, once all is compiled. It runs in a process of its own."""
    jax.config.update("jax_compilation_cache_dir", cache)
    simulator = _circling(pulses, radars)
    surrogate = first_mode(Problem.from_echoes(simulator.draw(0))).fit.surrogate if name == _GRADIENT else None

    def work(echoes: Echoes) -> Callable[[], Any]:
        if surrogate is None:
            return lambda: run_method(Problem.from_echoes(echoes), name, resolve_settings(name, _FITS[name])).seconds
        white = {site: jax.numpy.full(shape, 0.1) for site, shape in surrogate.shapes.items()}
        log_joint = Partial(JointDensity.log_joint, Problem.from_echoes(echoes).density)
        return lambda: _gradient(log_joint, surrogate, white)

    seconds = timed(work(simulator.draw(0)), 50 if name == _GRADIENT else 3).seconds
    before = settled_megabytes()
    with peak_memory(0.001) as peak:
        once(work(simulator.draw(0)))
    return seconds, peak[0] - before


def scaling(quick: bool, progress: bool) -> Iterator[Finding]:
    pulses, cache = _BASE_PULSES // 8 if quick else _BASE_PULSES, jax.config.values["jax_compilation_cache_dir"]
    sizes = {"base": (pulses, 3), "pulses": (10 * pulses, 3), "radars": (pulses, 30)}
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool,
        progress_bar("scaling", 3 * len(sizes), "case", progress) as bar,
    ):
        for name in (*_FITS, _GRADIENT):
            costs = {}
            for label, size in sizes.items():
                costs[label] = pool.submit(_cost, name, *size, cache).result()
                bar.update()
            title, (seconds, megabytes) = f"mrblat, lag {_LAG}" if name == "mrblat" else name, costs.pop("base")
            yield Finding(f"{title}, {pulses} pulses and 3 radars", seconds, "s")
            yield Finding("its peak memory, with the data and without compilation", megabytes, "MB")
            for label, cost in costs.items():
                yield Finding(f"10 times the {label}: time", cost[0] / seconds, "×")
                yield Finding(f"10 times the {label}: memory", cost[1] / megabytes, "×")


def target_scaling(quick: bool, progress: bool) -> Iterator[Finding]:
    """Targets side by side, 25 m apart in range, from raw samples to checked draws."""
    seconds, costs = np.arange(30 if quick else 100) / 10, []
    for count in (1, 2 if quick else 10):
        first = np.array(
            [[10.0, 225.0 + 25 * (-1) ** target * ((target + 1) // 2), 8.0, 0.0] for target in range(count)]
        )
        states = first + seconds[:, None, None] * np.pad(first[:, 2:], ((0, 0), (0, 2)))
        recording, model = simulate(Scenario(seconds, states)), build_model(targets=count)
        costs.append(timed(partial(fit, recording, "structured", model=model), 1 if quick else 3).seconds)
    yield Finding(f"warm structured, one target in {len(seconds)} pulses", costs[0], "s")
    yield Finding(f"{count} separated targets", costs[1] / costs[0], "×")


def node_speed(quick: bool, progress: bool) -> Iterator[Finding]:
    """One node of three, on reduced data. Its peers' messages from one lap are sent again in every lap."""
    echoes = _circling(_LAP, 3).draw(0)
    data = [[echoes.select_radar(radar).select([pulse]) for pulse in range(_LAP)] for radar in range(3)]
    for calibrated, pulses in ((False, 100_000), (True, 20_000)):
        pulses, settings = 5 * _LAP if quick else pulses, {"lag": _LAG, "calibrated": calibrated}
        nodes, lap = [RadarNode(data[radar][0], radar, 3, settings=settings) for radar in range(3)], []
        for pulse in range(_LAP):
            sent = [node.measure(iq[pulse], pulse / 10) for node, iq in zip(nodes, data, strict=True)]
            lap.append([Message.from_bytes(message) for message in sent[1:]])
            for node in nodes:
                for message in sent:
                    node.receive(message)

        node, seconds, megabytes, held = nodes[0], np.zeros(pulses), [], 0
        with progress_bar("node", pulses, "pulse", progress) as bar:
            for index, pulse in enumerate(range(_LAP, _LAP + pulses)):
                heard = [message._replace(pulse=pulse, time=pulse / 10).to_bytes() for message in lap[pulse % _LAP]]
                began = time.perf_counter()
                node.measure(data[0][pulse % _LAP], pulse / 10)
                for message in heard:
                    node.receive(message)
                held += node.track().has_target
                seconds[index] = time.perf_counter() - began
                if (index + 1) % (pulses // 10) == 0:
                    megabytes.append(resident_megabytes())
                    bar.update(pulses // 10)
        tenths = np.median(seconds.reshape(10, -1), axis=1)
        title = f"{'calibrated' if calibrated else 'mean-field'} node, lag {_LAG}, over {pulses:,} pulses"
        yield Finding(title, 1 / seconds.mean(), "pulses/s")
        yield Finding("time for a pulse, last tenth over first", tenths[-1] / tenths[0], "×")
        yield Finding("memory gained from the first tenth to the last", megabytes[-1] - megabytes[0], "MB")
        yield Finding("pulses with the target held", 100 * held / pulses, "%")
