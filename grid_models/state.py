"""What a part of a run saves in a checkpoint.

A part that changes during a run has two methods. `state()` gives all that the next step depends on, and is called
between steps. `restore(state)` puts that into a twin, which was built from the same inputs and has not yet stepped.
What follows from the inputs, and what each step makes anew, is left out.
"""

from typing import Any, Protocol

State = dict[str, Any]
"""JSON values and numpy arrays, in nested lists and in dicts with text keys. A tuple comes back as a list.

It may share arrays with its part, so it must be written or copied before the next step.
"""


class Stateful(Protocol):
    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...
