"""Runs: in memory, stored, or on a cluster. Its public names are exported by `jaxqec`."""
