import sys

from peerd.daemon.main import main

sys.exit(main())
