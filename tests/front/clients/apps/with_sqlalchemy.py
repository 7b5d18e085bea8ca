"""URL [BOOK]: tours the shop with SQLAlchemy, or prints the title of one book."""

import sys
from datetime import date, datetime, timezone
from decimal import Decimal
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy import func, orm, select
from sqlalchemy.orm import Mapped, mapped_column, relationship


class Record(orm.DeclarativeBase):
    id: Mapped[int] = mapped_column(primary_key=True)

    def __repr__(self):
        return str({name: getattr(self, name) for name in self.__table__.c.keys()})


class Author(Record):
    __tablename__ = "author"
    name: Mapped[str]
    born: Mapped[date | None]
    books: Mapped[list["Book"]] = relationship(order_by="Book.id", viewonly=True)


class Book(Record):
    __tablename__ = "book"
    isbn: Mapped[str]
    author_id: Mapped[int] = mapped_column(sa.ForeignKey("author.id"))
    title: Mapped[str]
    shelf: Mapped[int]
    price: Mapped[Decimal]
    copies: Mapped[int]
    in_print: Mapped[bool]
    author: Mapped[Author] = relationship()


class Sale(Record):
    __tablename__ = "sale"
    receipt: Mapped[UUID]
    book_id: Mapped[int] = mapped_column(sa.ForeignKey("book.id"))
    quantity: Mapped[int]
    sold_at: Mapped[datetime] = mapped_column(sa.DateTime(timezone=True))


MAY = datetime(2025, 5, 1, tzinfo=timezone.utc)
BOOKS = select(Book).order_by(Book.id)
READS = [
    BOOKS.filter_by(isbn="978-1017"),
    BOOKS.where(Book.id.in_([40, 2, 9])),
    BOOKS.where(Book.in_print.is_(False), Book.price < Decimal("30.5")).slice(1, 4),
    BOOKS.where(Book.title.startswith("On B")).limit(3),
    select(Sale).filter_by(receipt=UUID(int=77)),
    select(Sale)
    .join(Book)
    .where(Book.shelf == 2, Sale.sold_at > MAY)
    .order_by(Sale.id),
    select(Book.shelf, func.sum(Book.copies)).group_by(Book.shelf).order_by(Book.shelf),
    select(sa.exists().where(Sale.book_id == 110)),
    # This one is for the master.
    select(func.md5(Book.title)).where(Book.id == 3),
]


def browse(session):
    for read in READS:
        print(session.execute(read).all())
    print(session.query(Author).filter(Author.born.is_(None)).count())
    print(session.get(Author, 5).books)

    eager = BOOKS.options(orm.joinedload(Book.author)).limit(3)
    print([book.author for book in session.scalars(eager)])
    eager = select(Author).options(orm.selectinload(Author.books)).order_by(Author.id)
    print([author.books for author in session.scalars(eager.offset(25).limit(3))])
    # The driver prepares a statement that is repeated.
    for sale in range(100, 108):
        print(session.get(Sale, sale))


def sell(session, receipt):
    session.get(Book, 110).copies -= 1
    session.add(Sale(receipt=receipt, book_id=110, quantity=1, sold_at=MAY))
    session.commit()


def tour(session):
    browse(session)
    sell(session, UUID(int=1000))
    try:
        sell(session, UUID(int=1000))
    except sa.exc.IntegrityError as error:
        print(error.orig)
        session.rollback()
    print(session.get(Book, 110), session.query(Sale).filter_by(book_id=110).one())


def main(url, book=None):
    url = sa.make_url(url).set(drivername="postgresql+psycopg")
    with orm.Session(sa.create_engine(url, pool_pre_ping=True)) as session:
        if book is None:
            tour(session)
        else:
            print(session.get(Book, int(book)).title)


main(*sys.argv[1:])
