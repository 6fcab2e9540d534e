"""True channels and how they drift. Its public names are exported by `jaxqec`."""
