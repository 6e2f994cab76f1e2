// Counts with ioredis.
import { Redis } from "ioredis";
import { key, serve, store } from "./steps.js";

const { SENTINEL_PORT, MASTER_NAME } = process.env;
const sentinels = [{ host: store.host, port: Number(SENTINEL_PORT) }];
const client = new Redis(SENTINEL_PORT ? { sentinels, name: MASTER_NAME, password: store.password } : store);

await serve(() => client.incr(key));
client.disconnect();
