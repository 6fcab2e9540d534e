"""Frames, Haar sampling and the SU(2) lift. Its public names are exported by `jaxqec`."""
