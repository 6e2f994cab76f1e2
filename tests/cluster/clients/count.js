// Prints what INCR returns, until its input ends.
const { readFileSync } = require("node:fs");
const { setTimeout } = require("node:timers/promises");
const Redis = require("ioredis");

async function count({ HOST, PASSWORD, AUTHORITY, KEY }) {
  const client = new Redis({ host: HOST, password: PASSWORD, tls: AUTHORITY && { ca: readFileSync(AUTHORITY) } });
  process.stdin.resume();
  while (!process.stdin.readableEnded) {
    console.log(await client.incr(KEY));
    await setTimeout(20);
  }
  client.disconnect();
}

count(process.env);
