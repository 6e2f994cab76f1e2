"""A Celery task, and its producer when run as a program. The store is both broker and result backend."""

from celery import Celery
from redis import Redis
from steps import HOST, KEY, PASSWORD, PORT, URL, serve

app = Celery("celery_jobs", broker=URL, backend=URL)
client = Redis(HOST, PORT, password=PASSWORD)


@app.task(name="record")
def record(number: int) -> None:
    client.sadd(KEY, number)


def submit(number: int) -> int:
    record.delay(number)
    return number


if __name__ == "__main__":
    serve(submit)
