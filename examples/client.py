"""A read, a conflict with a retry, and the change stream, against `nearcopy demo`."""

import json
import os
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

URL = os.environ.get("NEARCOPY_URL", "http://127.0.0.1:7070")
PRODUCT = f"{URL}/v1/tables/product/rows/2"
Row = dict[str, Any]


def call(method: str, url: str, body: Row | None = None) -> Row:
    data = None if body is None else json.dumps(body).encode()
    request = Request(url, data, {"Content-Type": "application/json"}, method=method)
    with urlopen(request) as response:
        row: Row = json.load(response)
        return row


def sell_one(product: Row) -> Row:
    """A conflict carries the master's row, so the retry needs no further read."""
    while True:
        change = {"stock": product["stock"] - 1, "version": product["version"]}
        try:
            return call("PATCH", PRODUCT, change)
        except HTTPError as error:
            problem = json.load(error)
            if problem["code"] != "version_conflict":
                raise
            print("conflict:", problem["detail"])
            product = problem["current"]


def events(lines: Iterable[bytes]) -> Iterator[Row]:
    return (json.loads(line[6:]) for line in lines if line.startswith(b"data: "))


def main() -> None:
    with urlopen(f"{URL}/v1/changes?table=product") as stream:
        product = call("GET", PRODUCT)
        print("read:", product)
        sell_one(product)
        sell_one(product)  # This one starts from a stale row.
        for _, change in zip(range(2), events(stream)):
            print("change: stock", change["old"]["stock"], "to", change["new"]["stock"])


if __name__ == "__main__":
    main()
