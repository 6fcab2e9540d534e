from ._calibration import idle_channel as idle_channel
from ._calibration import read_calibration as read_calibration
from ._chip_files import read_chip as read_chip
from ._codes import read_code as read_code
from ._export import write_csv as write_csv
from ._export import write_sinter as write_sinter
from ._frames import with_frames as with_frames
from ._records import read_syndromes as read_syndromes
