"""`peerctl chgrp`: move this host to another group."""

from __future__ import annotations

from peerd.cli.parser import Parser
from peerd.cli.session import asking

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def chgrp(parser: Parser) -> Run:
    parser.explain("GROUP", "", "peerctl chgrp home/upstairs", "peerctl chgrp /")
    parser.add_either("group", "GROUP", "a path such as campus/cs/lab")
    return asking("chgrp", "group")
