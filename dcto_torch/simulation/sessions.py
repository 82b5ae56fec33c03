"""Kills every process of a session. It also runs as a script, once the study that it watches is gone."""

import os
import signal
import sys
from contextlib import suppress


def end_session(session: int) -> None:
    """Kills every process of a session.

    To kill its process group is not enough: GNU `timeout` puts its child in another.
    """
    # The second pass takes what was started during the first.
    for _ in range(2):
        listed = os.listdir("/proc") if sys.platform == "linux" else os.popen("ps -Ao pid=").read().split()
        for pid in {int(each) for each in listed if each.isdigit()} - {os.getpid()}:
            with suppress(OSError):
                if os.getsid(pid) == session:
                    os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    end_session(int(sys.argv[1]))
