"""Thompson's temperature under drift, tuned with Optax and checked against a plain scan."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import COLOURS, SMALL, Experiment, curve, having, panels

import jaxqec as jq

NOISE, FILTER = jq.OrientedNoise(0.02, (0.9, 0.07, 0.03), drift=1e-3), jq.GaussianFilter()
START, STEPS = 3.0, 300


def ascend(updates, batch):
    """Return the temperature after each update, and the share of the lifetimes that is a tail."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.25, updates))

    def loss(log_temperature, keys):
        trial = jq.Trial(SMALL, NOISE, FILTER, jq.Thompson(jnp.exp(log_temperature)))
        lifetimes, tails = jax.vmap(lambda key: trial.lifetime(key, STEPS, with_tail=True))(keys)
        return -lifetimes.mean(), tails.sum() / lifetimes.sum()

    def update(carry, key):
        value, state = carry
        # With one number to tune, forward mode needs no memory for the steps.
        slope, tail = jax.jacfwd(loss, has_aux=True)(value, jax.random.split(key, batch))
        change, state = optimiser.update(slope, state)
        return (value + change, state), (jnp.exp(value + change), tail)

    start, keys = jnp.log(jnp.float32(START)), jax.random.split(jax.random.key(0), updates)
    return jax.device_get(jax.lax.scan(update, (start, optimiser.init(start)), keys)[1])


def main():
    run = Experiment(__doc__)
    path, tails = ascend(*run.pick((3, 8), (80, 768), (200, 2048)))
    scan = run.pick([0.3], [0.15, 0.3, 0.45, 0.8, 1.2, 2.0], np.geomspace(0.1, 2.5, 15).tolist())
    temperatures = [("default", jq.Thompson().temperature), ("start", START)]
    temperatures += [("tuned", float(path[-1])), *(("scan", x) for x in scan)]
    trials, rows, results = run.pick(64, 100_000, 1_000_000), [], []
    for name, temperature in temperatures:
        results.append(
            run.simulate(SMALL, NOISE, FILTER, policy=jq.Thompson(temperature), trials=trials)
        )
        ratio = jq.compare(results[-1], results[0])
        rows.append(
            {"found by": name, "temperature": temperature}
            | {"lifetime": results[-1].lifetime, "lifetime_se": results[-1].lifetime_se}
            | {"over_default": ratio.value, "over_default_se": ratio.se}
        )
    figure, (left, right) = panels(2)
    left.plot(np.r_[START, path], color=COLOURS[1])
    left.set(xlabel="Updates", ylabel="Temperature")
    left.set_title(f"Adam's ascent (tails at most {tails.max():.1%})")
    scanned = sorted((x for x in rows if x["found by"] != "tuned"), key=lambda x: x["temperature"])
    curve(right, 0, scanned, "temperature", "lifetime", "a plain scan")
    tuned = having(rows, **{"found by": "tuned"})
    curve(right, 1, tuned, "temperature", "lifetime", "tuned with Optax", ms=8)
    right.set(xlabel="Temperature", ylabel="Lifetime in cycles")
    right.set_title(f"{SMALL}, p = {NOISE.p}, drift {NOISE.drift}")
    right.legend()
    run.save_figure("tuned_policy", figure)
    run.save_table("tuned_policy", rows)


if __name__ == "__main__":
    main()
