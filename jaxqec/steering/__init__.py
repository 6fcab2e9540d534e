"""From a belief and a code to frames."""
