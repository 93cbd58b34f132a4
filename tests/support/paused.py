"""`python paused.py PATTERN COUNT MODULE ARGUMENT...` runs a module, held up at a known moment.

Just before it puts in place the COUNT-th file whose path matches, it prints a line and waits
for one. So tests can strike in the middle of a run without racing against it.
"""

import itertools
import os
import re
import runpy
import signal
import sys

if __name__ == "__main__":
    pattern, count, module = (sys.argv.pop(1) for _ in range(3))
    seen, wanted = itertools.count(1), int(count)

    def pause(event, arguments):
        if event == "os.rename" and re.search(pattern, str(arguments[1])) and next(seen) == wanted:
            print("paused", flush=True)
            os.read(0, 1)

    sys.addaudithook(pause)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # ignored in a shell's background
    runpy.run_module(module, run_name="__main__", alter_sys=True)
