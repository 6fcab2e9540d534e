"""Forms that make the general loop's decisions sooner. Without them, everything still works."""

from jaxqec.engine.fast._forms import with_fast_forms
