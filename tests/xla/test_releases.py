"""What depends on the release of JAX, or on the kind of device."""

import jax
import numpy as np
import pytest

import jaxqec as jq
from jaxqec._support.precision import own_settings
from jaxqec._xla import _compiling as compiling


def test_an_unknown_release_takes_the_plain_path_with_a_note(monkeypatch):
    def private(*_, **__):
        raise AssertionError("a private switch was used")

    monkeypatch.setattr(jax, "__version__", "0.99.0")
    monkeypatch.setattr(compiling, "_with_metadata", private)
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", {"no_such_option": True})
    with pytest.warns(UserWarning, match=r"JAX 0\.99\.0, so it takes the plain path"):
        result = jq.simulate("15,1,7/3", jq.OrientedNoise(1e-2), jq.BlochGrid(2501), trials=2000)
    assert abs(result.lifetime - 620.0) < 4 * np.hypot(result.lifetime_se, 3.2)


def test_double_precision_stays_on_a_tpu_s_host(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    for double, device in ((True, "cpu"), (False, None)):
        with own_settings(double):
            assert jax.config.jax_default_device == device
