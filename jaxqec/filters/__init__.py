"""Beliefs about the channel, and policies. Its public names are exported by `jaxqec`."""
