"""What mosaik's `cmd` starts: a simulator that calls back the run at the address in its one argument."""

import asyncio
import os
import signal
import sys
import threading
import time


def _end_with(parent: int) -> None:
    """A simulator that is stuck in a step would not notice that its run was killed."""
    while os.getppid() == parent:
        time.sleep(1)
    time.sleep(5)
    os._exit(1)


async def _call_back(host: str, port: str) -> None:
    reader, writer = await asyncio.open_connection(host, int(port))
    # Only now, so that the run hears at once of a process that dies while importing.
    from scenarios.remote.host import attend

    await attend(reader, writer)


if __name__ == "__main__":
    # Ctrl-C reaches the whole process group, and the run ends us when it is done with us. Standard output is the run's.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    asyncio.run(_call_back(*sys.argv[1].rsplit(":", 1)))
