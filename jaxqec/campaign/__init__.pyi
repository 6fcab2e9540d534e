from ._merge import load_results as load_results
from ._simulate import simulate as simulate
