"""The maximum-likelihood decoder."""

import jax.numpy as jnp
from jax import Array

from jaxqec.codes import Code
from jaxqec.decoders._classes import check_classes, decoded
from jaxqec.decoders._interface import Decoder
from jaxqec.decoders._scaled import Scaled


class MaximumLikelihood(Decoder):
    """It knows the rates, and assumes each syndrome's most likely logical effect."""

    uses = ("exact",)

    def accept(self, code: Code, use: str) -> Code:
        check_classes(code)
        return super().accept(code, use)

    def failure(self, code: Code, rates: Array, per_qubit: bool) -> Scaled:
        return decoded(code, rates, lambda chances, _: jnp.argmax(chances, axis=0))
