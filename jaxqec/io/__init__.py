"""Users' files. Its public names are exported by `jaxqec`."""
