"""``python -m bids_sift``"""

import sys

from bids_sift.cli.main import main

sys.exit(main())
