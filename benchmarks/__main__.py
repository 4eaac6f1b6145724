"""Runs the benchmarks, each in a process of its own: all of them, or those named."""

import subprocess
import sys

NAMES = (
    *("startup", "peers", "reading", "dynamic", "earlier", "memory"),
    *("projection", "montecarlo", "static", "network", "short", "ingest"),
)


def main():
    chosen = sys.argv[1:] or NAMES
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"No benchmark is called {', '.join(sorted(unknown))}. There are: {', '.join(NAMES)}.")
    failed = []
    for name in chosen:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
