"""`python -m nsmverify`."""

import sys

from nsmverify.cli.main import main

sys.exit(main())
