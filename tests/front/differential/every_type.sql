CREATE EXTENSION citext;
CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy', 'Very Happy', 'blank');
-- The order of the labels is then neither that of their text nor that of their oids.
ALTER TYPE mood ADD VALUE 'glum' BEFORE 'ok';
COMMIT;
CREATE TYPE couple AS (number integer, word text);
CREATE DOMAIN positive AS integer CHECK (VALUE > 0);
CREATE DOMAIN label AS varchar(8) COLLATE "C";

CREATE TABLE things (
    id integer PRIMARY KEY, flag boolean, i2 smallint, i4 integer, i8 bigint,
    f4 real, f8 double precision, f4_bits real, f8_bits double precision, f8_power double precision,
    num numeric, num_wide numeric, price numeric(12, 3), hundreds numeric(5, -2),
    txt text, txt_c text COLLATE "C", vc varchar(12), ch char(5), ch_c char(4) COLLATE "C",
    bin bytea, day date, clock time, ts timestamp, ts0 timestamp(0), tstz timestamptz,
    uid uuid, mood mood, pos positive, lab label,
    js json, jsb jsonb, clocktz timetz, span interval, ip inet, net cidr, mac macaddr, cash money,
    bits bit(4), varbits varbit, object oid, nm name, letter "char", ints_range int4range,
    time_range tstzrange, lexemes tsvector, spot point, couple couple, nocase citext,
    ints integer[], bigs bigint[], texts text[], floats double precision[], nums numeric[],
    flags boolean[], days date[], instants timestamptz[], uids uuid[], moods mood[], bins bytea[],
    twice bigint GENERATED ALWAYS AS (i4::bigint * 2) STORED
);
CREATE INDEX ON things (i4);
CREATE INDEX ON things (i2, i8 DESC);
CREATE INDEX ON things (f8);
CREATE INDEX ON things (f4);
CREATE INDEX ON things (num);
CREATE INDEX ON things (txt);
CREATE INDEX ON things (txt_c);
CREATE INDEX ON things (ch);
CREATE INDEX ON things (tstz);
CREATE INDEX ON things (mood, day);
CREATE INDEX ON things (uid);
CREATE INDEX ON things (price) WHERE flag;

-- Some of its names need quotes, or are also those of functions.
CREATE TABLE parts (
    code varchar(8) COLLATE "C", id bigint, thing_id integer REFERENCES things, count smallint,
    "user" text, "Mixed Case" numeric(6, 2), "order" date, mood mood, flag boolean NOT NULL,
    PRIMARY KEY (code, id)
);
CREATE INDEX ON parts (thing_id);
CREATE UNIQUE INDEX ON parts (id);

CREATE FUNCTION pg_temp.below(n float8) RETURNS bigint RETURN floor(random() * n);

-- The first rows have the edges in order. The rest have an edge, a null, or the usual value if any.
CREATE FUNCTION pg_temp.cell(i integer, usual anyelement, VARIADIC edges text[]) RETURNS text
LANGUAGE sql AS $$
    SELECT CASE
        WHEN i <= cardinality(edges) THEN edges[i]
        WHEN random() < 0.12 THEN NULL
        WHEN usual IS NOT NULL AND random() < 0.7 THEN usual::text
        ELSE edges[1 + pg_temp.below(cardinality(edges))]
    END
$$;
CREATE FUNCTION pg_temp.edge(i integer, VARIADIC edges text[]) RETURNS text
RETURN pg_temp.cell(i, NULL::text, VARIADIC edges);

-- A float of any sign, fraction and normal exponent.
CREATE FUNCTION pg_temp.bits(fraction integer, bias integer) RETURNS float8
RETURN (1 + pg_temp.below(2 ^ fraction) / 2 ^ fraction) * (1 - 2 * pg_temp.below(2))
    * 2 ^ (pg_temp.below(2 * bias) - bias + 1)::float8;

CREATE FUNCTION pg_temp.words(i integer) RETURNS text
RETURN pg_temp.cell(i, left(md5(random()::text), 1 + pg_temp.below(9)::integer),
    '', ' ', 'ab', 'ab ', ' ab', 'AB', 'Ab', 'abc', 'a-b', 'a_b', 'a%b', '100%', 'a\b', '\', 'it''s',
    '"q"', 'é', E'e\u0301', 'É', 'ß', 'z', '日本語', '😀', E'\uFFFD', E'a\nb', E'ab\t', 'NULL', '{a,b}', '$1',
    '$$', '--', '/*', ';', '10', '9', 'abcdefghijkl');

CREATE FUNCTION pg_temp.moment(i integer) RETURNS text
RETURN pg_temp.cell(i, timestamp '1960-01-01' + random() * interval '30000 days',
    'infinity', '-infinity', '2000-01-01', '1970-01-01', '1999-12-31 23:59:59.999999',
    '2024-02-29 12:00:00.5', '2024-01-01 00:00:00.00012', '0001-01-01', '0001-12-31 23:59:59 BC',
    '0044-03-15 12:00 BC', '4713-01-01 BC', '1582-10-10', '1850-06-01 12:00', '1893-03-31 23:06:32',
    '1945-05-24 00:00', '2038-01-19 03:14:08', '2100-07-01', '9999-12-31 23:59:59', '20000-07-01 12:00',
    '2024-03-31 00:59:59', '2024-03-31 01:00', '2024-03-31 02:30', '2024-10-27 00:30',
    '2024-10-27 01:30', '2024-10-27 02:30', '2024-03-10 02:30', '2024-03-10 05:30', '2024-11-03 01:30',
    '2024-11-03 04:30', '2024-04-06 14:45', '2024-04-06 15:00', '2024-04-07 01:45', '2024-10-05 15:30',
    '2024-10-06 02:15');

INSERT INTO things SELECT
    i,
    pg_temp.edge(i, 't', 'f')::boolean,
    pg_temp.cell(i, pg_temp.below(20), '-32768', '32767', '0', '-1', '1')::smallint,
    pg_temp.cell(i, pg_temp.below(200) - 50, '-2147483648', '2147483647', '0', '1', '32768', '16777217')::integer,
    pg_temp.cell(i, pg_temp.below(10 ^ pg_temp.below(18)), '-9223372036854775808', '9223372036854775807',
        '0', '-1', '2147483648', '99999999999', '9007199254740992', '9007199254740993')::bigint,
    pg_temp.cell(i, pg_temp.below(1000) / 10.0, '0.1', '0.2', 'NaN', 'Infinity', '-Infinity', '0', '-0', '1',
        '16777216', '7.038531e-26', '1e-45', '3.4028235e38', '1.1754944e-38', '100000', '1e6', '1234567',
        '1e-4', '1e-5')::real,
    pg_temp.cell(i, pg_temp.below(1e5) / 100.0, '0.1', '0.2', 'NaN', 'Infinity', '-Infinity', '0', '-0', '1',
        '1e23', '5e-324', '1e14', '1e15', '123456789012345', '1e-4', '1e-5', '1.7976931348623157e308',
        '2.2250738585072014e-308', '0.30000000000000004', '9007199254740992', '9.5e21')::float8,
    CASE WHEN i <= 100 THEN 2 ^ (pg_temp.below(276) - 149)::float8 ELSE pg_temp.bits(23, 127) END,
    pg_temp.bits(52, 1023),
    2 ^ (CASE WHEN i <= 100 THEN i - 20 ELSE pg_temp.below(2097) - 1074 END)::float8,
    pg_temp.cell(i, round((random() * 200 - 100)::numeric, pg_temp.below(6)::integer), '1', '1.0', '1.00',
        '0', '0.000', 'NaN', 'Infinity', '-Infinity', '0.1', '-0.5', '10000', '9999.9999')::numeric,
    pg_temp.cell(i, (pg_temp.below(1e15) - 5e14) || '1e' || pg_temp.below(70) - 45, '0', '1e100', '1e-100',
        '0.0001', '0.00001', '100000000', '9223372036854775808', '-9223372036854775809',
        '123456789012345678901234567890123456789012.000000000000000000001')::numeric,
    pg_temp.cell(i, pg_temp.below(1e5) / 100.0, '0', '1', '999999999.999', '-999999999.999', '0.001')::numeric,
    pg_temp.cell(i, pg_temp.below(1e4), '0', '9999900', '-100', 'NaN')::numeric,
    pg_temp.words(i), pg_temp.words(i), pg_temp.words(i),
    pg_temp.words(i)::char(5), pg_temp.words(i)::char(4),
    pg_temp.cell(i, '\x' || left(md5(random()::text), 6), '', '\x00', '\x0000', '\xff', '\x5c27', 'ab', '\x7f80')::bytea,
    pg_temp.moment(i)::date,
    pg_temp.cell(i, time '00:00' + random() * interval '1 day', '00:00', '24:00', '23:59:59.999999', '12:00:00.5')::time,
    pg_temp.moment(i)::timestamp, pg_temp.moment(i)::timestamp, pg_temp.moment(i)::timestamptz,
    pg_temp.cell(i, md5(random()::text), 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', repeat('0', 32), repeat('f', 32))::uuid,
    pg_temp.edge(i, 'sad', 'glum', 'ok', 'happy', 'Very Happy', 'blank')::mood,
    pg_temp.cell(i, 1 + pg_temp.below(30), '1', '2147483647')::positive,
    pg_temp.words(i)::label,
    pg_temp.edge(i, '{"b": 1,  "a": 2, "a": 3}', 'null', ' [1.0, 1e2] ', '"\u00e9"', '{}', 'true')::json,
    pg_temp.edge(i, '{"bb": 1, "a": {"c": [null]}}', 'null', '[1.0, 1e2, 1e-30]', '"é\n"', '{}', '12345678901234567890123')::jsonb,
    pg_temp.edge(i, '00:00+00', '24:00-15:59', '12:00:00.25+05:30', '01:02:03-00:00:30')::timetz,
    pg_temp.edge(i, '0', '1 day', '24 hours', '1 mon', '-1 year 2 mons -3 days 04:05:06.7', '-0.000001 s', '100000 hours')::interval,
    pg_temp.edge(i, '192.0.2.1', '192.0.2.1/24', '2001:db8::1', '::ffff:192.0.2.1', '::/0')::inet,
    pg_temp.edge(i, '192.0.2.0/24', '192.0.2.1/32', '2001:db8::/32')::cidr,
    pg_temp.edge(i, '08:00:2b:01:02:03', 'ff:ff:ff:ff:ff:ff')::macaddr,
    pg_temp.edge(i, '0', '-1.5', '1234567.89', '92233720368547758.07')::money,
    pg_temp.edge(i, '0000', '1010', '1111')::bit(4),
    pg_temp.edge(i, '', '0', '101010101')::varbit,
    pg_temp.edge(i, '0', '23', '4294967295')::oid,
    pg_temp.words(i)::name,
    pg_temp.edge(i, 'a', 'Z', '', '\')::"char",
    pg_temp.edge(i, 'empty', '[1,5]', '(,)', '(,0)')::int4range,
    pg_temp.edge(i, 'empty', '[2024-03-31 00:30,2024-10-27 01:30)', '[-infinity,infinity]')::tstzrange,
    pg_temp.edge(i, '', 'a:1A cat:2,3', '''it''''s'' é')::tsvector,
    pg_temp.edge(i, '(0,0)', '(0.1,-1e23)', '(NaN,0.30000000000000004)')::point,
    pg_temp.edge(i, '(1,a)', '(,)', '(2,"")', '(,"a ""b"", c")')::couple,
    pg_temp.words(i)::citext,
    pg_temp.cell(i, ARRAY[i, pg_temp.below(9), pg_temp.below(9)], '{}', '{1}', '{1,NULL,3}', '{NULL}', '{{1,2},{3,4}}',
        '[0:1]={1,2}', '[-2:-1][3:3]={{5},{6}}', '{-2147483648,2147483647}')::integer[],
    pg_temp.edge(i, '{}', '{1,2}', '{9223372036854775807,NULL}')::bigint[],
    pg_temp.cell(i, ARRAY[pg_temp.words(i % 40 + 1), pg_temp.words(i)], '{}', '{""}', '{NULL,"NULL","null"}',
        '{{a,b},{"c d",","}}', '[2:2]={ab}')::text[],
    pg_temp.edge(i, '{}', '{0.1,NaN,-Infinity,-0,1e23,0.30000000000000004}', '{NULL,1}')::float8[],
    pg_temp.edge(i, '{}', '{1.0,1.00,NaN}', '{NULL,0.1}')::numeric[],
    pg_temp.edge(i, '{}', '{t,f,NULL}', '{t}')::boolean[],
    pg_temp.cell(i, ARRAY[pg_temp.moment(i)], '{}', '{infinity,"0044-03-15 BC"}')::date[],
    pg_temp.cell(i, ARRAY[pg_temp.moment(i), pg_temp.moment(i)], '{}')::timestamptz[],
    pg_temp.cell(i, ARRAY[md5(random()::text)], '{}', '{NULL}')::uuid[],
    pg_temp.edge(i, '{}', '{sad,"Very Happy"}', '{ok,NULL}')::mood[],
    pg_temp.edge(i, '{}', '{"\\x00ff",""}', '{NULL}')::bytea[]
FROM generate_series(1, 300) i;

INSERT INTO parts SELECT
    (ARRAY['a', 'B', 'a-1', 'a1', 'é', ''])[1 + i % 6],
    i,
    pg_temp.cell(i, 1 + pg_temp.below(200), '1', '1', '2')::integer,
    pg_temp.cell(i, pg_temp.below(10), '0', '32767')::smallint,
    pg_temp.words(i),
    pg_temp.cell(i, pg_temp.below(1e4) / 100.0, '0', '-0.01')::numeric,
    pg_temp.moment(i)::date,
    pg_temp.edge(i, 'sad', 'glum', 'ok', 'happy')::mood,
    random() < 0.5
FROM generate_series(1, 400) i;
