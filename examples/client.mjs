// An order flow, a conflict with a retry, and the change stream, against `nearcopy demo`.

import { randomUUID } from "node:crypto";
import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";

/** @typedef {{id: number, price_cents: number, version: number}} Product */

const base = process.env.NEARCOPY_URL ?? "http://127.0.0.1:7070";

/** @type {(method: string, path: string, body?: object, key?: string) => Promise<Response>} */
function send(method, path, body, key) {
  const headers = { "content-type": "application/json", ...(key && { "idempotency-key": key }) };
  return fetch(`${base}/v1/${path}`, { method, headers, body: body && JSON.stringify(body) });
}

/** @type {(method: string, path: string, body?: object, key?: string) => Promise<any>} */
async function call(method, path, body, key) {
  const response = await send(method, path, body, key);
  const reply = await response.json();
  if (!response.ok) throw Object.assign(new Error(reply.detail), reply);
  return reply;
}

/**
 * Under one key, a write can be sent again whatever became of the last try.
 * @type {(method: string, path: string, body: object, key: string) => Promise<any>}
 */
async function callOnce(method, path, body, key) {
  for (let tries = 1; ; tries++) {
    try {
      return await call(method, path, body, key);
    } catch (error) {
      if (tries > 5 || /** @type {{status: number}} */ (error).status < 500) throw error;
      await sleep(1000);
    }
  }
}

/**
 * One commit makes the customer and the purchases, and takes the stock.
 * @type {(email: string, basket: [number, number][], key: string) => Promise<number>}
 */
async function placeOrder(email, basket, key) {
  const operations = [
    { op: "insert", table: "customer", row: { email, city: "Oslo" } },
    ...basket.flatMap(([product_id, quantity]) => [
      { op: "insert", table: "purchase", row: { customer_id: { $ref: [0, "id"] }, product_id, quantity } },
      { op: "update", table: "product", key: [product_id], row: { stock: { $add: -quantity } } },
    ]),
  ];
  return (await callOnce("POST", "transactions", { operations }, key)).results[0].id;
}

async function orderFlow() {
  await call("PUT", "tables/product/rows/2000", { name: "Clay mug", price_cents: 300, stock: 10 });
  const pots = ["S", "L"].map((size) => ({ name: `Clay pot ${size}`, price_cents: 900, stock: 5 }));
  const pot = (await call("POST", "tables/product/rows", pots)).rows[0].id;

  const key = randomUUID();
  const order = () => placeOrder(`${key}@example.org`, [[2000, 2], [pot, 1]], key);
  const customer = await order();
  console.log("the repeat is the same order:", (await order()) === customer);

  const lines = { join: "purchases", select: ["quantity", "product.name"], order: ["-quantity"] };
  const found = await call("POST", "tables/customer/query", { filter: "id = ?", params: [customer], expand: [lines] });
  for (const line of found.rows[0].purchases) console.log("bought:", line.quantity, line["product.name"]);

  const clay = { filter: "name ilike ?", params: ["clay %"] };
  const totals = await call("POST", "tables/product/aggregate", { ...clay, values: { stock: "sum(stock)" } });
  console.log("left:", totals.rows[0].stock);
  const restock = await call("POST", "tables/product/update", { ...clay, set: { stock: { $add: 5 } } });
  console.log("restocked:", restock.updated);
}

/**
 * A conflict carries the master's row, so the retry needs no further read.
 * @type {(product: Product) => Promise<Product>}
 */
async function raisePrice({ id, price_cents, version }) {
  const response = await send("PATCH", `tables/product/rows/${id}`, { price_cents: price_cents * 2, version });
  const body = await response.json();
  if (response.ok) return body;
  if (body.code !== "version_conflict") throw new Error(body.detail);
  console.log("conflict:", body.detail);
  return raisePrice(body.current);
}

await orderFlow();

const changes = await send("GET", "changes?table=product");
/** @type {Product} */
const product = await call("GET", "tables/product/rows/2000");
await raisePrice(product);
await raisePrice(product); // This one starts from a stale row.

const input = Readable.from(/** @type {AsyncIterable<Uint8Array>} */ (changes.body));
let seen = 0;
for await (const line of createInterface({ input })) {
  if (!line.startsWith("data: ")) continue;
  const change = JSON.parse(line.slice(6));
  console.log("change: price", change.old.price_cents, "to", change.new.price_cents);
  if (++seen === 2) process.exit();
}
