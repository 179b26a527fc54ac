"""Processes as values: `{"$process": NAME, "source": TEXT}`, where TEXT defines NAME and all that it needs.

One that comes from elsewhere is read and checked like any file, so it can do only what a specification can.
"""

from __future__ import annotations

from peerd import limits
from peerd.data.source import Source
from peerd.data.values import Value, brief
from peerd.lotos.expressions import shown
from peerd.lotos.functions import Functions
from peerd.lotos.operators import PROCESS
from peerd.lotos.program import read_program
from peerd.lotos.syntax import Definition, Place
from peerd.lotos.writer import write_definitions


class Processes:
    def __init__(self, functions: Functions) -> None:
        self.functions = functions
        self._known: dict[tuple[str, str], Definition] = {}

    def value_of(self, definition: Definition) -> Value:
        text = write_definitions(definition)
        self._keep(definition.alias, text, definition)
        return {PROCESS: definition.alias, "source": text}

    def definition_of(self, value: Value, place: Place) -> Definition:
        name, text = (value.get(PROCESS), value.get("source")) if type(value) is dict else (None, None)
        if type(name) is not str or type(text) is not str:
            raise place.error(f"{shown(value)} is not a process, so it cannot be called")
        definition = self._known.get((name, text))
        if definition is None:
            source = Source(f"the received process {brief(name)}", text.encode())
            definition = read_program(source, self.functions).processes.get(name)
            if definition is None:
                raise place.error(f"{source.name} lacks its own definition")
            self._keep(name, text, definition)
        return definition

    def _keep(self, name: str, text: str, definition: Definition) -> None:
        self._known[name, text] = definition
        if len(self._known) > limits.LIBRARY_PROCESSES:
            del self._known[next(iter(self._known))]
