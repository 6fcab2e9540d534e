"""The closed loop, lanes, devices and results. Its public names are exported by `jaxqec`."""
