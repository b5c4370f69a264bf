"""python -m benchmarks [startup] [peers] [short_cuts] [scaling] [recording]"""

import sys
from importlib import import_module

# Startup comes first, while this process is small: a child's peak memory starts from its parent's.
for part in sys.argv[1:] or ("startup", "peers", "short_cuts", "scaling", "recording"):
    import_module(f"benchmarks.{part}").main()
