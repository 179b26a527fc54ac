"""The Python client, for the commands that are built on it."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import output
from peerd.client.blocking import Client
from peerd.client.connection.core import dial
from peerd.client.connection.threads import BlockingConnection


def client_for(args: Namespace) -> Client:
    return Client(BlockingConnection(dial(args.socket, args.reconnect, output.note), args.reconnect))
