"""What the Python programs share: where the store is, and the loop that the tests drive."""

import os
import sys
from collections.abc import Callable

HOST = "127.0.0.1"
PORT = int(os.environ["STORE_PORT"])
PASSWORD = os.environ["STORE_PASSWORD"]
URL = os.environ["STORE_URL"]
KEY = os.environ["KEY"]


def serve(step: Callable[[int], object]) -> None:
    for line in sys.stdin:
        try:
            print(step(int(line)), flush=True)
        except AssertionError:
            raise
        except Exception as error:  # noqa: BLE001 - each framework wraps connection errors in its own
            print(f"error {type(error).__name__} {str(error)!r}", flush=True)
