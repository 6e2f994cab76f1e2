// A BullMQ producer, or with the argument `worker` its worker.
import { Queue, Worker } from "bullmq";
import { Redis } from "ioredis";
import { key, serve, store } from "./steps.js";

if (process.argv[2] === "worker") {
  const client = new Redis(store);
  const worker = new Worker("numbers", (job) => client.sadd(key, job.data.number), { connection: store });
  worker.on("error", console.error);
} else {
  const queue = new Queue("numbers", { connection: store });
  queue.on("error", console.error);
  await serve((number) => queue.add("record", { number }).then(() => number));
  await queue.close();
}
