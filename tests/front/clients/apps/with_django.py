"""URL [BOOK]: tours the shop with Django, or prints the title of one book."""

import sys
from datetime import datetime, timezone
from urllib.parse import urlparse
from uuid import UUID

import django
from django.conf import settings
from django.db import IntegrityError, models, transaction
from django.db.models import Avg, Count, F, Max, Q, Sum
from django.db.models.functions import MD5
from django.forms import model_to_dict

address = urlparse(sys.argv[1])
database = {
    "ENGINE": "django.db.backends.postgresql",
    "HOST": address.hostname,
    "PORT": address.port,
    "USER": address.username,
    "PASSWORD": address.password,
    "NAME": address.path.lstrip("/"),
}
settings.configure(DATABASES={"default": database}, USE_TZ=True)
django.setup()


class Author(models.Model):
    name = models.TextField()
    born = models.DateField(null=True)

    class Meta:
        app_label = "shop"
        db_table = "author"


class Book(models.Model):
    isbn = models.CharField(max_length=17)
    author = models.ForeignKey(Author, models.PROTECT, related_name="books")
    title = models.TextField()
    shelf = models.SmallIntegerField()
    price = models.DecimalField(max_digits=8, decimal_places=2)
    rating = models.FloatField(null=True)
    copies = models.IntegerField()
    in_print = models.BooleanField()
    details = models.JSONField(null=True)

    class Meta:
        app_label = "shop"
        db_table = "book"


class Sale(models.Model):
    receipt = models.UUIDField()
    book = models.ForeignKey(Book, models.PROTECT, related_name="sales")
    quantity = models.IntegerField()
    sold_at = models.DateTimeField()

    class Meta:
        app_label = "shop"
        db_table = "sale"


MAY = datetime(2025, 5, 1, tzinfo=timezone.utc)
books = Book.objects.order_by("id")
sales = Sale.objects.order_by("id")


def show(*records):
    print([model_to_dict(record) for record in records])


def browse():
    book = books.get(isbn="978-1017")
    show(book, book.author, *book.sales.order_by("-sold_at"))
    show(sales.get(receipt=UUID(int=77)))
    show(books.filter(in_print=True, rating__isnull=True).last())
    show(*books.filter(id__in=[40, 2, 9]))
    show(*books.filter(price__range=("7.50", 45)).order_by("-price", "id")[3:6])
    show(*books.filter(Q(copies=0) | Q(shelf=5)).exclude(author_id=9)[:4])
    show(*books.filter(title__startswith="100%")[:3])
    show(*sales.filter(book__isbn="978-1034", sold_at__gte=MAY))
    show(*(sale.book for sale in sales.select_related("book")[:3]))
    for author in Author.objects.order_by("-id").prefetch_related("books")[2:5]:
        print(author.name, sorted(book.id for book in author.books.all()))

    print(books.filter(shelf=1).count(), sales.filter(book_id=110).exists())
    print(books.aggregate(Sum("copies"), Avg("price"), Max("rating")))
    print(list(books.values("shelf").annotate(books=Count("id")).order_by("shelf")))
    print(list(books.values_list("isbn", flat=True)[:3]))
    # This one is for the master.
    print(books.values_list(MD5("title")).get(id=3))


def sell(receipt):
    with transaction.atomic():
        show(books.select_for_update().get(id=110))
        books.filter(id=110).update(copies=F("copies") - 1)
        sales.create(receipt=receipt, book_id=110, quantity=1, sold_at=MAY)


def tour():
    browse()
    sell(UUID(int=1000))
    try:
        sell(UUID(int=1000))
    except IntegrityError as error:
        print(error)
    show(books.get(id=110), *sales.filter(book_id=110))


if len(sys.argv) > 2:
    print(books.get(id=sys.argv[2]).title)
else:
    tour()
