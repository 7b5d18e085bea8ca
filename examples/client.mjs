// A read, a conflict with a retry, and the change stream, against `nearcopy demo`.

import { createInterface } from "node:readline";
import { Readable } from "node:stream";

/** @typedef {{stock: number, version: number}} Product */

const base = process.env.NEARCOPY_URL ?? "http://127.0.0.1:7070";
const url = `${base}/v1/tables/product/rows/3`;

/**
 * A conflict carries the master's row, so the retry needs no further read.
 * @type {(product: Product) => Promise<Product>}
 */
async function sellOne({ stock, version }) {
  const response = await fetch(url, {
    method: "PATCH",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ stock: stock - 1, version }),
  });
  const body = await response.json();
  if (response.ok) return body;
  if (body.code !== "version_conflict") throw new Error(body.detail);
  console.log("conflict:", body.detail);
  return sellOne(body.current);
}

const changes = await fetch(`${base}/v1/changes?table=product`);
/** @type {Product} */
const product = await (await fetch(url)).json();
console.log("read:", product);
await sellOne(product);
await sellOne(product); // This one starts from a stale row.

const input = Readable.from(/** @type {AsyncIterable<Uint8Array>} */ (changes.body));
let seen = 0;
for await (const line of createInterface({ input })) {
  if (!line.startsWith("data: ")) continue;
  const change = JSON.parse(line.slice(6));
  console.log("change: stock", change.old.stock, "to", change.new.stock);
  if (++seen === 2) process.exit();
}
