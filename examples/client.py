"""An order flow, a conflict with a retry, and the change stream, against `nearcopy demo`."""

import json
import os
import time
import uuid
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.request import Request, urlopen

URL = os.environ.get("NEARCOPY_URL", "http://127.0.0.1:7070")
Row = dict[str, Any]


def call(method: str, path: str, body: Any = None, key: str | None = None) -> Row:
    headers = {"Content-Type": "application/json"}
    if key:
        headers["Idempotency-Key"] = key
    data = None if body is None else json.dumps(body).encode()
    with urlopen(Request(f"{URL}/v1/{path}", data, headers, method=method)) as response:
        row: Row = json.load(response)
        return row


def call_once(method: str, path: str, body: Any, key: str) -> Row:
    """Under one key, a write can be sent again whatever became of the last try."""
    for _ in range(5):
        try:
            return call(method, path, body, key)
        except HTTPError as error:
            if error.code < 500:
                raise
        except (URLError, ConnectionError):
            pass
        time.sleep(1)
    return call(method, path, body, key)


def place_order(email: str, basket: dict[int, int], key: str) -> int:
    """One commit makes the customer and the purchases, and takes the stock."""
    customer = {"email": email, "city": "Oslo"}
    operations: list[Row] = [{"op": "insert", "table": "customer", "row": customer}]
    for product, quantity in sorted(basket.items()):
        purchase = {
            "customer_id": {"$ref": [0, "id"]},
            "product_id": product,
            "quantity": quantity,
        }
        take = {"stock": {"$add": -quantity}}
        operations += [
            {"op": "insert", "table": "purchase", "row": purchase},
            {"op": "update", "table": "product", "key": [product], "row": take},
        ]
    results = call_once("POST", "transactions", {"operations": operations}, key)
    return int(results["results"][0]["id"])


def order_flow() -> None:
    mug = {"name": "Tin mug", "price_cents": 300, "stock": 10}
    call("PUT", "tables/product/rows/1000", mug)
    pots = [
        {"name": f"Tin pot {size}", "price_cents": 900, "stock": 5} for size in "SL"
    ]
    pot = call("POST", "tables/product/rows", pots)["rows"][0]["id"]

    key = str(uuid.uuid4())
    email, basket = f"{key}@example.org", {1000: 2, pot: 1}
    customer = place_order(email, basket, key)
    print("the repeat is the same order:", place_order(email, basket, key) == customer)

    lines = {
        "join": "purchases",
        "select": ["quantity", "product.name"],
        "order": ["-quantity"],
    }
    wanted = {"filter": "id = ?", "params": [customer], "expand": [lines]}
    for line in call("POST", "tables/customer/query", wanted)["rows"][0]["purchases"]:
        print("bought:", line["quantity"], line["product.name"])

    tins = {"filter": "name ilike ?", "params": ["tin %"]}
    totals = {**tins, "values": {"stock": "sum(stock)"}}
    print("left:", call("POST", "tables/product/aggregate", totals)["rows"][0]["stock"])
    restock = {**tins, "set": {"stock": {"$add": 5}}}
    print("restocked:", call("POST", "tables/product/update", restock)["updated"])


def raise_price(product: Row) -> Row:
    """A conflict carries the master's row, so the retry needs no further read."""
    while True:
        change = {
            "price_cents": product["price_cents"] * 2,
            "version": product["version"],
        }
        try:
            return call("PATCH", f"tables/product/rows/{product['id']}", change)
        except HTTPError as error:
            problem = json.load(error)
            if problem["code"] != "version_conflict":
                raise
            print("conflict:", problem["detail"])
            product = problem["current"]


def events(lines: Iterable[bytes]) -> Iterator[Row]:
    return (json.loads(line[6:]) for line in lines if line.startswith(b"data: "))


def main() -> None:
    order_flow()

    with urlopen(f"{URL}/v1/changes?table=product") as stream:
        product = call("GET", "tables/product/rows/1000")
        raise_price(product)
        raise_price(product)  # This one starts from a stale row.
        for _, change in zip(range(2), events(stream)):
            old, new = change["old"]["price_cents"], change["new"]["price_cents"]
            print("change: price", old, "to", new)


if __name__ == "__main__":
    main()
