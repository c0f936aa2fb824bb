import sys

from femom.cli import main

sys.exit(main())
