"""``python -m latentgraph``."""

from latentgraph.cli import main

if __name__ == "__main__":
    main(prog_name="latentgraph")
