"""`python -m peerd.cli` is `peerctl`."""

from peerd.cli.main import main

raise SystemExit(main())
