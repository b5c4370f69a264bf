"""python -m benchmarks [startup] [peers] [scaling]"""

import sys
from importlib import import_module

# Startup comes first, while this process is small: a child's peak memory starts from its parent's.
for part in sys.argv[1:] or ("startup", "peers", "scaling"):
    import_module(f"benchmarks.{part}").main()
