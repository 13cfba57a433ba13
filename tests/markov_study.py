"""How well and how fast `structured` fits the models of markov_models.py. These are commands, not tests.

python tests/markov_study.py accuracy STEPS [MODEL ...]
python tests/markov_study.py speed STEPS [MODEL ...]
python tests/markov_study.py blocks STEPS volatility
"""

import sys
import time
import warnings

import jax
import numpy as np
from markov_models import MODELS, posterior
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_median

from mrblat.comparisons import study
from mrblat.inference import fit
from mrblat.models import DoubtfulResultWarning

WANTED_ESS, WARM_UP, DRAWS = 400, 500, 1000


def accuracy(name, steps):
    fitted, reference = (fit(posterior(name, steps), method) for method in ("structured", "nuts"))
    error, ratio = (fitted.mean - reference.mean) / reference.sd, fitted.sd / reference.sd
    print(f"{name}: warnings {[text.code for text in fitted.warnings]}; NUTS passed: {reference.is_reference}")
    low, middle, high = np.percentile(ratio, [5, 50, 95])
    print(f"  state: RMS error {np.sqrt(np.mean(error**2)):.2f} sd, sd ratio {middle:.2f} ({low:.2f} to {high:.2f})")
    for site in sorted(set(reference.draws) - {"state"}):
        drawn, exact = fitted.draws[site], reference.draws[site]
        shift = (drawn.mean() - exact.mean()) / exact.std()
        print(f"  {site}: error {shift:+.2f} sd, sd ratio {drawn.std() / exact.std():.2f}")


def warm_seconds(model):
    warm = [fit(model, "structured") for _ in range(2)][-1]
    return warm.seconds - warm.compile_seconds


def stock_seconds(model):
    """Warm-up, and the draws that the least ESS needs, of one chain. Also returns the ESS that this rests on."""
    with jax.enable_x64(True):
        kernel = NUTS(model.model, init_strategy=init_to_median)
        state = kernel.init(jax.random.key(0), WARM_UP, model_args=model.args)
        step = jax.jit(lambda state: kernel.sample(state, model.args, {})).lower(state).compile()
        clock, draws = [], []
        for _ in range(WARM_UP + DRAWS):
            clock.append(time.perf_counter())
            draws.append(jax.device_get((state := step(state)).z))
    least = min(effective_sample_size(np.array([[own[site] for own in draws[WARM_UP:]]])).min() for site in draws[0])
    return clock[WARM_UP] - clock[0] + (clock[-1] - clock[WARM_UP]) * WANTED_ESS / least, least


def speed(name, steps):
    short, long = (warm_seconds(posterior(name, count)) for count in (steps // 10, steps))
    print(f"{name}: structured {long:.1f} s, which is {long / short:.1f} times that of {steps // 10} steps", flush=True)
    stock, least = stock_seconds(posterior(name, steps))
    print(f"  stock NUTS {stock:.0f} s, from an ESS of {least:.0f}: {stock / long:.0f} times as long")


def blocks(name, steps):
    latents = {"share": 0.975, "level": -9, "shock_sd": 0.3}  # a persistence of 0.95
    options = {"vary": {"block": [1, 4, 16, 64, 256]}, "diagnose": True, "latents": latents}
    print(study(posterior(name, steps), ["blocked", "structured"], 16, f"blocks-{name}", **options))


if __name__ == "__main__":
    warnings.simplefilter("ignore", DoubtfulResultWarning)
    for model_name in sys.argv[3:] or MODELS:
        {"accuracy": accuracy, "speed": speed, "blocks": blocks}[sys.argv[1]](model_name, int(sys.argv[2]))
