"""What hosts say about the member list, all in protocol 2. tests/transcripts/members/ shows it in use.

`MESSAGES` go on streams. `PLAIN` ones go without TLS, between two hosts that cannot link yet.
"""

from __future__ import annotations

from typing import Any

from peerd import limits
from peerd.data.checks import at_most, count, exactly, one_of, optional, payload, record
from peerd.data.names import read_host_id, read_name, read_seconds
from peerd.errors import BadRequest
from peerd.mesh.identity.credentials import read_credential
from peerd.mesh.identity.standing import FINDER_BYTES
from peerd.mesh.members.revocation import DIGEST_BYTES
from peerd.peer_messages import MessageSet

MESSAGES = MessageSet("members")
PLAIN = MessageSet("members.plain")
PROTOCOL = 2
# Hosts that are asked for, and described, in one message.
BATCH_HOSTS = 32
NONCE_BYTES = 16
_VERSION_CHARS = 32


def _version(value: Any) -> str:
    if len(read_name(value, "a version")) > _VERSION_CHARS:
        raise BadRequest(f"a version has at most {_VERSION_CHARS} characters")
    return str(value)


_digest, _key, _finder = exactly(DIGEST_BYTES), exactly(32), exactly(FINDER_BYTES)
_digests = at_most(limits.HELD_REVOCATIONS, _digest)
_tags = at_most(limits.FORMER_TOKENS, read_host_id)

# The list: `listing`

# To each host that comes up, and to all when any of it changes. `first` is the finder of the mesh's first
# token, if that was replaced.
HELLO = MESSAGES.add(
    "hello",
    version=_version,
    certificate=read_credential,
    paired_by=optional(read_host_id),
    first=optional(_finder),
    revocations=_digests,
)
# Hosts that you may not hear from yourself. `mark` is a checksum of the certificate, or 0 if I have none.
KNOWN = MESSAGES.add(
    "known",
    issuer=read_host_id,
    hosts=at_most(limits.LISTED_HOSTS, record(host=read_host_id, mark=count, away=read_seconds)),
)
WHO = MESSAGES.add("who", hosts=at_most(BATCH_HOSTS, read_host_id))
_entry = record(
    host=read_host_id,
    name=read_name,
    version=optional(_version),
    certificate=optional(read_credential),
    away=read_seconds,
    paired_by=optional(read_host_id),
)
LISTED = MESSAGES.add("listed", issuer=read_host_id, hosts=at_most(BATCH_HOSTS, _entry))

# Revocations: `news`. Their signer sends them unasked.

GET = MESSAGES.add("get", digest=_digest)
REVOCATION = MESSAGES.add("revocation", data=payload)

# The same, after TLS has failed. Each side shows a tag of both nonces under each of its finders.

NEWS = PLAIN.add("news", nonce=exactly(NONCE_BYTES))
TAGS = PLAIN.add("tags", nonce=exactly(NONCE_BYTES), tags=_tags)
HAVE = PLAIN.add("have", tags=_tags, revocations=_digests)
PLAIN_GET = PLAIN.add("get", digest=_digest)
PLAIN_REVOCATION = PLAIN.add("revocation", data=payload)
# From the dialler when it has all that it wants, and from a joiner when it has joined.
DONE = PLAIN.add("done")

# Pairing: `joiner` asks, and `inviter` answers

# Have you a code with this label? A host that has none hangs up.
PAIR = PLAIN.add("pair", label=read_name, key=_key)
INVITER = PLAIN.add("inviter", key=_key)
# SPAKE2. The guess uses the code up.
GUESS = PLAIN.add("guess", message=exactly(33))
ANSWER = PLAIN.add("answer", message=exactly(33))
# These two are encrypted under the agreed key. The proof shows that the joiner has that, and its own key.
PROOF = PLAIN.add("proof", box=payload)
WELCOME = PLAIN.add("welcome", box=payload)
REFUSED = PLAIN.add("refused", reason=one_of("wrong", "expelled", "higher", "failed"))

PROOF_LABEL, WELCOME_LABEL = b"peerd pairing proof 1", b"peerd pairing welcome 1"
read_proof = record(name=read_name, version=_version, signature=exactly(64))
# The joiner then gets each revocation, which it knows by its digest.
read_welcome = record(
    name=read_name,
    certificate=read_credential,
    authority=payload,
    secret=optional(exactly(16)),
    finders=at_most(limits.FORMER_TOKENS, _finder),
    revocations=_digests,
)
