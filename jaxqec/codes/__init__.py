"""Code parameters, check matrices and decoders. Its public names are exported by `jaxqec`."""
