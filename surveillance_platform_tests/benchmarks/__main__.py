"""Run the benchmarks named as arguments, or those of speed and memory, each in a process of its own."""

import subprocess
import sys

DEFAULT = (
    "against_nuts",
    "scaling",
    "against_release",
    "many_looks",
    "large_study",
    "reading",
    "records",
    "scan_speed",
)

for name in sys.argv[1:] or DEFAULT:
    print(f"\n=== {name} ===", flush=True)
    subprocess.run([sys.executable, "-m", f"{__package__}.{name}"], check=True)
