import sys

from femom.cli import start

sys.exit(start())
