CREATE TABLE author (
    id serial PRIMARY KEY,
    name text NOT NULL,
    born date
);
CREATE TABLE book (
    id bigserial PRIMARY KEY,
    isbn varchar(17) NOT NULL UNIQUE,
    author_id int NOT NULL REFERENCES author,
    title text NOT NULL,
    shelf smallint NOT NULL,
    price numeric(8, 2) NOT NULL,
    rating float8,
    copies int NOT NULL,
    in_print boolean NOT NULL,
    topics text[] NOT NULL,
    details jsonb,
    cover bytea
);
CREATE TABLE sale (
    id bigserial PRIMARY KEY,
    receipt uuid NOT NULL UNIQUE,
    book_id bigint NOT NULL REFERENCES book,
    quantity int NOT NULL,
    sold_at timestamptz NOT NULL
);
CREATE INDEX ON book (author_id);
CREATE INDEX ON book (shelf, price);
CREATE INDEX ON sale (book_id, sold_at);

-- The last authors have no books, and the last books no sales.
INSERT INTO author (name, born)
SELECT (ARRAY['Åsa', 'd''Arcy', 'Kim', 'Øystein', '紫'])[n % 5 + 1] || ' ' || n,
    CASE WHEN n % 4 <> 0 THEN date '1931-05-17' + n * 613 END
FROM generate_series(1, 30) n;

INSERT INTO book (isbn, author_id, title, shelf, price, rating, copies, in_print, topics, details, cover)
SELECT '978-' || (1000 + n), n % 27 + 1, (ARRAY['Tides', 'On Bees', '100% Rye'])[n % 3 + 1] || ' ' || n,
    n % 6, 4 + n * 53 % 400 * 0.15, nullif(n % 11, 0) / 2.3::float8, n % 8, n % 9 <> 0,
    ARRAY['topic ' || n % 4, 'new'],
    CASE WHEN n % 5 <> 0 THEN jsonb_build_object('pages', 90 + n, 'signed', n % 2 = 0) END,
    int4send(n * 65599)
FROM generate_series(1, 120) n;

INSERT INTO sale (receipt, book_id, quantity, sold_at)
SELECT lpad(to_hex(n), 32, '0')::uuid, n * 11 % 100 + 1, n % 3 + 1,
    timestamptz '2025-01-06 09:00Z' + n * interval '19:07:00.125'
FROM generate_series(1, 300) n;

ANALYZE;
