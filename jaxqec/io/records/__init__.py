"""Records of shots or cycles. A reader takes a `Source` and a `Row`, and yields `Block`s."""

from jaxqec.io.records._events import EventFiles
from jaxqec.io.records._frames import with_frames
from jaxqec.io.records._syndromes import SyndromeFile, read_syndromes
