"""Remake the pictures that pages and examples draw with their own code: `make pictures`."""

import shutil
import tempfile
from pathlib import Path

from tests import scripts
from tests.test_docs import PAGES, ROOT, Block, runnable

IMAGES = ROOT / "docs/images"


def main() -> None:
    """Run each page or example that saves one of the manual's pictures, and keep that picture."""
    examples = [[Block(str(path), 0, "python", path.read_text("utf-8"))] for path in ROOT.glob("examples/*.py")]
    for blocks in [*map(runnable, PAGES), *examples]:
        drawn = [path for path in IMAGES.iterdir() if any(f'savefig("{path.name}"' in block.code for block in blocks)]
        if drawn:
            with tempfile.TemporaryDirectory() as folder:
                scripts.run(blocks, Path(folder))
                for path in drawn:
                    print(shutil.copy(Path(folder, path.name), path))


if __name__ == "__main__":
    main()
