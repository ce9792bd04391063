"""Seconds from the end of the imports to the first fit: with an empty cache, then a filled one."""

import os
import subprocess
import sys
import tempfile

SCRIPT = """
import time
began = time.perf_counter()
from bqr_models import fit, load_dataset
imported = time.perf_counter()
fit("foodexp ~ income", load_dataset("engel"), quantile=0.9, progressbar=False)
print(f"{imported - began:.1f} | {time.perf_counter() - imported:.2f} |")
"""

if __name__ == "__main__":
    print("| process | imports | first fit |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as cache:
        for process in ("first ever", "later"):
            print(f"| {process} | ", end="", flush=True)
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True)
