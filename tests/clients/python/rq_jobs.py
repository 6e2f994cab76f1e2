"""An RQ job. As a program it is the job's producer, or with the argument `worker` its worker."""

import sys

from redis import Redis
from rq import Queue, Worker
from steps import HOST, KEY, PASSWORD, PORT, serve

client = Redis(HOST, PORT, password=PASSWORD)
queue = Queue(connection=client)


def record(number: int) -> None:
    client.sadd(KEY, number)


def submit(number: int) -> int:
    queue.enqueue("rq_jobs.record", number)
    return number


if __name__ == "__main__":
    if sys.argv[1:] == ["worker"]:
        Worker([queue], connection=client).work()
    else:
        serve(submit)
