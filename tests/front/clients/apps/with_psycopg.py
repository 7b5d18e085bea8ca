"""URL [BOOK]: tours the shop with psycopg 3, or prints the title of one book."""

import sys
from datetime import date, datetime, timezone
from decimal import Decimal
from uuid import UUID

import psycopg

COPIES = "SELECT copies FROM book WHERE id = %s"
READS = [
    ("SELECT * FROM book WHERE isbn = %s", "978-1017"),
    ("SELECT * FROM book WHERE id = %s", 2**40),
    ("SELECT * FROM sale WHERE receipt = %s", UUID(int=77)),
    ("SELECT id, title FROM book WHERE id = ANY(%s) ORDER BY id DESC", [9, 40, 2]),
    ("SELECT id, name FROM author WHERE born IS NULL ORDER BY id",),
    ("SELECT id FROM author WHERE born < %s ORDER BY born", date(1940, 1, 1)),
    ("SELECT id FROM book WHERE title LIKE %s ORDER BY id LIMIT %s", "On B%", 4),
    (
        "SELECT id, price FROM book WHERE shelf = %s AND price BETWEEN %s AND %s"
        " ORDER BY price, id LIMIT 4 OFFSET 1",
        2,
        Decimal("7.50"),
        Decimal(45),
    ),
    (
        "SELECT count(*), sum(quantity), max(sold_at) FROM sale WHERE sold_at < %s",
        datetime(2025, 3, 1, tzinfo=timezone.utc),
    ),
    ("SELECT shelf, min(price), avg(copies) FROM book GROUP BY shelf ORDER BY shelf",),
    (
        "SELECT b.title, a.name AS author FROM book b"
        " JOIN author a ON a.id = b.author_id WHERE a.id = %s ORDER BY b.id",
        5,
    ),
    # This one is for the master.
    ("SELECT md5(title) FROM book WHERE id = %s", 3),
]


def show(db, query, *values, **options):
    cursor = db.execute(query, values or None, **options)
    print(query, list(map(tuple, cursor.description)), cursor.statusmessage)
    print(cursor.fetchall())


def tour(db, url):
    for read in READS:
        show(db, *read)
    show(db, "SELECT * FROM book WHERE id = %s", 12, binary=True)
    # The driver prepares a statement that is repeated.
    for book in range(20, 28):
        show(db, "SELECT title, rating FROM book WHERE id = %s", book)
    db.commit()

    try:
        show(db, COPIES, "seven")
    except psycopg.DataError as error:
        print(error.sqlstate, db.info.transaction_status.name)
    db.rollback()

    db.execute("UPDATE book SET copies = 500 WHERE id = %s", [4])
    show(db, COPIES, 4)
    db.rollback()
    show(db, COPIES, 4)

    with psycopg.connect(url, autocommit=True) as other:
        db.execute("UPDATE book SET copies = copies + 30 WHERE id = %s", [4])
        db.commit()
        show(other, COPIES, 4)


def main(url, book=None):
    with psycopg.connect(url) as db:
        if book is None:
            tour(db, url)
        else:
            query = "SELECT title FROM book WHERE id = %s"
            print(db.execute(query, [int(book)]).fetchone()[0])


main(*sys.argv[1:])
