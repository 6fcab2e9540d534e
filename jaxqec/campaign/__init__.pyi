from ._merge import load_results as load_results
from ._simulate import simulate as simulate
from ._simulate_memory import simulate_memory as simulate_memory
