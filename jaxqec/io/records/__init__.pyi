from ._events import EventFiles as EventFiles
from ._frames import with_frames as with_frames
from ._syndromes import SyndromeFile as SyndromeFile
from ._syndromes import read_syndromes as read_syndromes
