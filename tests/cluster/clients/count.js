// Counts with ioredis on its default settings until its input ends, and fails unless each reply is the next number.
const { setTimeout } = require("node:timers/promises");
const Redis = require("ioredis");

async function count() {
  const client = new Redis({ host: process.env.HOST, password: process.env.PASSWORD });
  process.stdin.resume();
  for (let expected = 1; !process.stdin.readableEnded; expected++) {
    const count = await client.incr("ioredis");
    if (count !== expected) throw new Error(`expected ${expected}, got ${count}`);
    await setTimeout(20);
  }
  client.disconnect();
}

count();
