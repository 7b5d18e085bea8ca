"""URL [BOOK]: tours the shop with asyncpg, or prints the title of one book."""

import asyncio
import sys
from datetime import datetime, timezone
from decimal import Decimal
from uuid import UUID

import asyncpg

COPIES = "SELECT copies FROM book WHERE id = $1"
READS = [
    ("SELECT * FROM book WHERE id = $1", 12),
    ("SELECT * FROM book WHERE isbn = $1", "no such book"),
    ("SELECT * FROM author WHERE id = $1", 8),
    ("SELECT * FROM sale WHERE receipt = $1", UUID(int=200)),
    ("SELECT isbn FROM book WHERE id = ANY($1::bigint[]) ORDER BY id", [70, 7, 700]),
    ("SELECT id FROM book WHERE in_print = $1 ORDER BY id DESC LIMIT $2", False, 5),
    ("SELECT count(*) FROM book WHERE price >= $1", Decimal("31.15")),
    ("SELECT DISTINCT shelf FROM book WHERE author_id = $1 ORDER BY shelf", 3),
    (
        "SELECT sum(quantity), min(sold_at) FROM sale WHERE sold_at > $1",
        datetime(2025, 7, 1, tzinfo=timezone.utc),
    ),
    (
        "SELECT a.name, b.title FROM author a LEFT JOIN book b ON b.author_id = a.id"
        " WHERE a.id IN ($1, $2) ORDER BY a.id, b.id",
        27,
        28,
    ),
    # This one is for the master.
    ("SELECT md5(name) FROM author WHERE id = $1", 4),
]


async def tour(pool):
    # The pool resets its connection after each of these.
    for read in READS:
        print(read[0], await pool.fetch(*read))

    async with pool.acquire() as db:
        sales = await db.prepare(
            "SELECT id, sold_at FROM sale WHERE book_id = $1 ORDER BY sold_at DESC"
        )
        print(sales.get_parameters(), sales.get_attributes())
        for book in (1, 2, 3, 50, 110):
            print(await sales.fetch(book), sales.get_statusmsg())

        async with db.transaction():
            query = "SELECT id, name FROM author WHERE id > $1 ORDER BY id"
            print([row async for row in db.cursor(query, 22, prefetch=3)])

        try:
            await db.execute("DELETE FROM author WHERE id = $1", 2)
        except asyncpg.ForeignKeyViolationError as error:
            print(error.sqlstate, error.detail)

        async with db.transaction():
            restock = "UPDATE book SET copies = copies + $2 WHERE id = $1"
            await db.executemany(restock, [(4, 30), (5, 40)])
            print(await db.fetchval(COPIES, 4), await pool.fetchval(COPIES, 4))
        print(await pool.fetchval(COPIES, 5))


async def main(url, book=None):
    async with asyncpg.create_pool(url, min_size=1, max_size=2) as pool:
        if book is None:
            await tour(pool)
        else:
            query = "SELECT title FROM book WHERE id = $1"
            print(await pool.fetchval(query, int(book)))


asyncio.run(main(*sys.argv[1:]))
