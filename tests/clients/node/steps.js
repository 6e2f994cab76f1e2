// What the Node programs share: where the store is, and the loop that the tests drive.
import { createInterface } from "node:readline";

export const store = { host: "127.0.0.1", port: Number(process.env.STORE_PORT), password: process.env.STORE_PASSWORD };
export const key = String(process.env.KEY);

/** @param {(number: number) => Promise<number>} step */
export async function serve(step) {
  for await (const line of createInterface({ input: process.stdin })) {
    console.log(await step(Number(line)).then(String, (error) => `error ${JSON.stringify(String(error))}`));
  }
}
