"""The filters, fed by a real syndrome stream. Its public names are exported by `jaxqec`."""
