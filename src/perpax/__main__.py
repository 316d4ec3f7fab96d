"""`python -m perpax`."""

from perpax._cli import main

raise SystemExit(main())
