import sys

from torchnest.cli import main

if __name__ == "__main__":
    sys.exit(main())
