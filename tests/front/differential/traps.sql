-- One statement a line, in which ␤ is a line break. Each ORDER BY is total. Many fail, as they must.

-- Nulls.
SELECT id FROM things WHERE i4 = NULL
SELECT id FROM things WHERE NULL = i4
SELECT id FROM things WHERE i4 <> NULL
SELECT id FROM things WHERE NOT (i4 = NULL)
SELECT id FROM things WHERE i4 = NULL::int
SELECT id FROM things WHERE i4 = (NULL)
SELECT id FROM things WHERE NULL
SELECT id FROM things WHERE i4 IN (NULL)
SELECT id FROM things WHERE i4 IN (1, NULL)
SELECT id FROM things WHERE i4 NOT IN (1, NULL)
SELECT id FROM things WHERE id NOT IN (SELECT thing_id FROM parts)
SELECT id FROM things WHERE i4 NOT IN (SELECT thing_id FROM parts WHERE false)
SELECT id FROM things WHERE (id IN (SELECT thing_id FROM parts)) IS UNKNOWN
SELECT id FROM things WHERE i4 <> ALL ('{}')
SELECT id FROM things WHERE NOT (i4 = ANY ('{}'))
SELECT id FROM things WHERE i4 <> ALL (NULL)
SELECT id FROM things WHERE i4 <> ALL ('{1,NULL}')
SELECT id FROM things WHERE i4 <> ANY ('{0,1}')
SELECT id FROM things WHERE i4 = ALL ('{1,1}')
SELECT id FROM things WHERE i4 NOT BETWEEN NULL AND 5
SELECT id FROM things WHERE i4 BETWEEN 5 AND 1
SELECT id FROM things WHERE i4 BETWEEN SYMMETRIC 5 AND 1
SELECT id FROM things WHERE i4 IS DISTINCT FROM NULL
SELECT id FROM things WHERE i4 ISNULL
SELECT id FROM things WHERE i4 NOTNULL
SELECT id FROM things WHERE couple IS NULL
SELECT id FROM things WHERE couple IS NOT NULL
SELECT id FROM things WHERE couple IS DISTINCT FROM NULL
SELECT id FROM things WHERE things IS NOT NULL
SELECT id FROM things WHERE js IS NULL
SELECT id FROM things WHERE jsb IS NULL
SELECT id FROM things WHERE ints IS NULL
SELECT id FROM things WHERE i4 IS UNKNOWN
SELECT id FROM things WHERE txt LIKE NULL
SELECT id FROM things WHERE txt NOT LIKE 'a' || NULL
SELECT id FROM things WHERE txt LIKE 'a%' ESCAPE NULL

-- Numbers.
SELECT id FROM things WHERE f4 = 0.1
SELECT id FROM things WHERE f4 = '0.1'
SELECT id FROM things WHERE f4 = 0.1::real
SELECT id FROM things WHERE f4 IN (0.1)
SELECT id FROM things WHERE f4 IN (0.1, 0.2)
SELECT id FROM things WHERE f4 NOT IN (0.1, 0.2)
SELECT id FROM things WHERE f4 IN (0.1, f8)
SELECT id FROM things WHERE f4 IN (0.1, 0.2::float8)
SELECT id FROM things WHERE f4 = ANY (ARRAY[0.1, 0.2])
SELECT id FROM things WHERE f4 = ANY ('{0.1,0.2}')
SELECT id FROM things WHERE f4 BETWEEN 0.1 AND 0.2
SELECT id FROM things WHERE f4 = 16777217
SELECT id FROM things WHERE f4 IN (16777217, 1)
SELECT id FROM things WHERE f4 = f8
SELECT id FROM things WHERE f4 = '1e39'
SELECT id FROM things WHERE f4 IN (1e39, 1)
SELECT id FROM things WHERE f4 = '1e-46'
SELECT id FROM things WHERE f4 = '7.038531e-26'
SELECT id FROM things WHERE f8 = 1e400
SELECT id FROM things WHERE f8 = 0
SELECT id FROM things WHERE f8 < 0
SELECT id FROM things WHERE f8 = '-0'
SELECT id FROM things WHERE f8 = 'NaN'
SELECT id FROM things WHERE f8 > 'Infinity'
SELECT id FROM things WHERE f8 = 9007199254740993
SELECT id FROM things WHERE i4 = 99999999999
SELECT id FROM things WHERE i4 < 99999999999
SELECT id FROM things WHERE i4 = '99999999999'
SELECT id FROM things WHERE i4 IN ('99999999999', 99999999999)
SELECT id FROM things WHERE i4 IN ('1.5', 1.0)
SELECT id FROM things WHERE i2 = 32768
SELECT id FROM things WHERE i2 = '32768'
SELECT id FROM things WHERE i2 IN ('32768', 1)
SELECT id FROM things WHERE i2 IN ('32768', '1')
SELECT id FROM things WHERE i4 = 1.0
SELECT id FROM things WHERE i4 = '1.0'
SELECT id FROM things WHERE i4 > 0.5
SELECT id FROM things WHERE i4 = 0.5::int
SELECT id FROM things WHERE i4 = 0.5::float8::int
SELECT id FROM things WHERE i4 = ' +1 '
SELECT id FROM things WHERE i4 = ''
SELECT id FROM things WHERE i4 = '1'::text
SELECT id FROM things WHERE i4 = true
SELECT id FROM things WHERE i4 = 16777216::real
SELECT id FROM things WHERE i4 = -2147483648
SELECT id FROM things WHERE i4 = -2147483648::int
SELECT id FROM things WHERE i4 = - - 1
SELECT id FROM things WHERE i8 = -9223372036854775808
SELECT id FROM things WHERE i8 < 9223372036854775808
SELECT id FROM things WHERE i8 = 9007199254740992::float8
SELECT id FROM things WHERE i8 = 9007199254740993.0
SELECT id FROM things WHERE i8 < 'NaN'::numeric
SELECT id FROM things WHERE false AND i4 = 'x'
SELECT id FROM things WHERE false AND i4 = 99999999999::int
SELECT id FROM things WHERE id = 0 AND i4 = 99999999999::int
SELECT id FROM things WHERE num = 1.000
SELECT id FROM things WHERE num = 'NaN'
SELECT id FROM things WHERE num > 'Infinity'
SELECT id FROM things WHERE num = 0.1::float8
SELECT id FROM things WHERE num = 0.1::real
SELECT id FROM things WHERE num = -0.0
SELECT id FROM things WHERE price = 0.0014
SELECT id FROM things WHERE price = '0.0014'
SELECT id FROM things WHERE price = 0.0014::numeric(12, 3)
SELECT id FROM things WHERE price < 1e30
SELECT id FROM things WHERE hundreds = '49'
SELECT id FROM things WHERE pos = -1
SELECT id FROM things WHERE pos = '-1'
SELECT id FROM things WHERE pos = (-1)::positive
SELECT id FROM things WHERE pos IN (-1, 1)
SELECT id FROM things WHERE object = -1
SELECT id FROM things WHERE cash = '0'
SELECT id FROM things WHERE twice = 2
SELECT 1, 2147483647, 2147483648, -2147483648, -2147483649, 9223372036854775808, -9223372036854775808 FROM things WHERE id = 3
SELECT 1., .5, 1.50, 1e3, 1.5e-3, 1.50E+1, 00012, -0, -0.0, +1, -(1), - 2147483648, -(2147483648) FROM things WHERE id = 3
SELECT 2.5::int, 3.5::int, 2.5::float8::int, '1.005'::numeric(4, 2), 1::float(24), 1::float(25), 1::numeric(5) FROM things WHERE id = 3
SELECT i2::int8, i4::numeric, i4::numeric(12, 2), i4::float4, price::numeric, price::numeric(12, 3), pos::int, i4::bool FROM things WHERE id = 3

-- Text.
SELECT id FROM things WHERE ch = 'ab '
SELECT id FROM things WHERE ch = 'ab '::text
SELECT id FROM things WHERE ch = 'ab '::varchar
SELECT id FROM things WHERE ch::text = 'ab '
SELECT id FROM things WHERE ch::varchar = 'ab'
SELECT id FROM things WHERE ch IN ('ab '::text, 'z')
SELECT id FROM things WHERE ch IN ('ab '::varchar, 'z')
SELECT id FROM things WHERE ch = ANY (ARRAY['ab '])
SELECT id FROM things WHERE ch = ANY ('{"ab "}')
SELECT id FROM things WHERE ch = txt
SELECT id FROM things WHERE ch = vc
SELECT id FROM things WHERE ch = ch_c
SELECT id FROM things WHERE ch = ''
SELECT id FROM things WHERE ch LIKE 'ab'
SELECT id FROM things WHERE ch LIKE 'ab___'
SELECT id FROM things WHERE ch::text LIKE 'ab'
SELECT id FROM things WHERE txt LIKE ch AND id BETWEEN 3 AND 8
SELECT id FROM things WHERE txt LIKE 'ab '::bpchar
SELECT id FROM things WHERE ch_c > 'ab'
SELECT id FROM things WHERE ch_c < E'ab\t'
SELECT id FROM things WHERE vc = 'ab '::bpchar
SELECT id FROM things WHERE txt = 'ab '::bpchar
SELECT id FROM things WHERE txt = 'abc'::char
SELECT id FROM things WHERE txt = char 'abc'
SELECT id FROM things WHERE vc = N'ab '
SELECT id FROM things WHERE vc = 'abcdefghijklm'
SELECT id FROM things WHERE vc = 'abcdefghijklm'::varchar(12)
SELECT id FROM things WHERE txt::varchar(6) = 'abcdef'
SELECT id FROM things WHERE lab = 'abcdefghijkl'
SELECT id FROM things WHERE lab = 'abcdefghijkl'::label
SELECT id FROM things WHERE lab < 'a'
SELECT id FROM things WHERE txt = 10
SELECT id FROM things WHERE txt IN ('10', 9)
SELECT id FROM things WHERE i4 LIKE '1%'
SELECT id FROM things WHERE i4::text LIKE '1%'
SELECT id FROM things WHERE txt < 'a'
SELECT id FROM things WHERE txt_c < 'a'
SELECT id FROM things WHERE txt < txt_c
SELECT id FROM things WHERE txt < 'a' COLLATE "C"
SELECT id FROM things WHERE txt_c < 'a' COLLATE "default"
SELECT id FROM things WHERE txt_c::varchar < 'a'
SELECT id FROM things WHERE txt_c > E'\uFFFD'
SELECT id FROM things WHERE txt = 'é'
SELECT id FROM things WHERE nocase = 'AB'
SELECT id FROM things WHERE nocase = 'AB'::text
SELECT id FROM things WHERE nocase LIKE 'A%'
SELECT id FROM things WHERE nm = 'ab'
SELECT id FROM things WHERE letter = 'abc'
SELECT id FROM things WHERE txt LIKE '_'
SELECT id FROM things WHERE txt LIKE ''
SELECT id FROM things WHERE txt LIKE 'a_b'
SELECT id FROM things WHERE txt LIKE 'a\_b'
SELECT id FROM things WHERE txt LIKE 'a\b'
SELECT id FROM things WHERE txt LIKE 'a\\b'
SELECT id FROM things WHERE txt LIKE 'a\b' ESCAPE ''
SELECT id FROM things WHERE txt LIKE 'a%%b' ESCAPE '%'
SELECT id FROM things WHERE txt LIKE 'a__b' ESCAPE '_'
SELECT id FROM things WHERE txt LIKE '100é%' ESCAPE 'é'
SELECT id FROM things WHERE txt LIKE 'a' ESCAPE 'ab'
SELECT id FROM things WHERE id = 8 AND txt LIKE 'ab\'
SELECT id FROM things WHERE id = 3 AND txt LIKE 'ab\'
SELECT id FROM things WHERE txt ~~ 'a%'
SELECT id FROM things WHERE txt ILIKE 'é'
SELECT id FROM things WHERE txt LIKE ANY (ARRAY['a%', 'z'])
SELECT id FROM things WHERE txt SIMILAR TO 'a|z'
SELECT id FROM things WHERE bin LIKE 'a%'
SELECT id FROM things WHERE mood LIKE 's%'
SELECT id FROM things WHERE uid::text LIKE 'a0eebc99-%'
SELECT id FROM things WHERE flag::text = 'true'
SELECT txt::varchar(1), ch::text, ch::varchar, ch::bpchar, ch::char, ch::char(7), vc::varchar, vc::varchar(12), lab, lab::text, ch || '|' FROM things WHERE id = 3
SELECT flag::text, ip::text, f8::text, tstz::text, bin::text, mood::text, ints::text FROM things WHERE id = 3

-- Dates and times.
SELECT id FROM things WHERE day = '2024-02-29 12:00'
SELECT id FROM things WHERE day = timestamp '2024-02-29 12:00'
SELECT id FROM things WHERE day < timestamptz '2000-01-01 00:00+00'
SELECT id FROM things WHERE day IN ('2024-02-29 12:00', timestamp '2000-01-01')
SELECT id FROM things WHERE day = '2023-02-29'
SELECT id FROM things WHERE day = '01/02/2024'
SELECT id FROM things WHERE day < '0001-01-01'
SELECT id FROM things WHERE day = '0044-03-15 BC'
SELECT id FROM things WHERE day = '0000-01-01'
SELECT id FROM things WHERE day = 20240229
SELECT id FROM things WHERE day < '5874897-12-31'
SELECT id FROM things WHERE day < '99-01-02'
SELECT id FROM things WHERE ts = '2000-01-01 00:00+05'
SELECT id FROM things WHERE ts = '2000-01-01 00:00+05'::timestamptz
SELECT id FROM things WHERE ts = tstz
SELECT id FROM things WHERE ts = '1999-12-31 24:00'
SELECT id FROM things WHERE ts = '1999-12-31 23:59:60'
SELECT id FROM things WHERE ts = '1999-12-31 23:59:59.9999995'
SELECT id FROM things WHERE ts = 'epoch'
SELECT id FROM things WHERE ts = 'infinity'
SELECT id FROM things WHERE ts < date '5874897-12-31'
SELECT id FROM things WHERE ts0 = '1999-12-31 23:59:59.9'
SELECT id FROM things WHERE ts = '1999-12-31 23:59:59.9'::timestamp(0)
SELECT id FROM things WHERE tstz = '2024-03-31 02:00'
SELECT id FROM things WHERE tstz = '2024-10-27 02:30'
SELECT id FROM things WHERE tstz = timestamp '2024-10-27 02:30'
SELECT id FROM things WHERE tstz >= '2024-04-07 01:45'
SELECT id FROM things WHERE tstz = date '2000-01-01'
SELECT id FROM things WHERE tstz = '2000-01-01T00:00:00Z'
SELECT id FROM things WHERE tstz = '2000-01-01 00:00:00.000 +00:00'
SELECT id FROM things WHERE tstz = '2000-01-01 05:30+0530'
SELECT id FROM things WHERE tstz = '2000-01-01 03:00 UTC+3'
SELECT id FROM things WHERE tstz = '2000-01-01 01:00 CET'
SELECT id FROM things WHERE tstz = '2000-01-01 00:00+16'
SELECT id FROM things WHERE tstz <= '1850-06-01 12:30'
SELECT id FROM things WHERE tstz::date = '2000-01-01'
SELECT id FROM things WHERE id < 3 AND day > 'today'
SELECT id FROM things WHERE id < 3 AND tstz < 'now'
SELECT id FROM things WHERE clock = '24:00'
SELECT id FROM things WHERE clock = '00:00+02'
SELECT id FROM things WHERE clock > '23:59:60'
SELECT id FROM things WHERE span = '1 day'
SELECT id FROM things WHERE span = '30 days'

-- Other types.
SELECT id FROM things WHERE flag = 'yes'
SELECT id FROM things WHERE flag = 'o'
SELECT id FROM things WHERE flag = 1
SELECT id FROM things WHERE flag > false
SELECT id FROM things WHERE 't'
SELECT id FROM things WHERE 1
SELECT id FROM things WHERE i4
SELECT id FROM things WHERE uid = 'A0EEBC999C0B4EF8BB6D6BB9BD380A11'
SELECT id FROM things WHERE uid = '{a0eebc99-9c0b4ef8-bb6d6bb9-bd380a11}'
SELECT id FROM things WHERE uid = ' a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'
SELECT id FROM things WHERE uid = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::text
SELECT id FROM things WHERE mood < 'ok'
SELECT id FROM things WHERE mood = 'nope'
SELECT id FROM things WHERE mood = 'ok'::text
SELECT id FROM things WHERE mood = 'ok'::varchar
SELECT id FROM things WHERE mood = ANY (ARRAY['ok'])
SELECT id FROM things WHERE mood = 'ok'::public.mood
SELECT id FROM things WHERE bin = 'ab'
SELECT id FROM things WHERE bin = '\x61 62'
SELECT id FROM things WHERE bin = '\141b'
SELECT id FROM things WHERE bin > '\x7f'
SELECT id FROM things WHERE bin = '\x6'
SELECT id FROM things WHERE js = '{}'
SELECT id FROM things WHERE jsb = '{ }'
SELECT id FROM things WHERE bits = B'1010'
SELECT id FROM things WHERE bits = X'A'
SELECT id FROM things WHERE 4 = ANY (ints)
SELECT id FROM things WHERE 2 <> ALL (ints)
SELECT id FROM things WHERE '1' = ANY (ints)
SELECT id FROM things WHERE 'NULL' = ANY (texts)
SELECT id FROM things WHERE 1.0 = ANY (ints)
SELECT id FROM things WHERE ints = '{1,2}'
SELECT id FROM things WHERE ints[1] = 2
SELECT id FROM things WHERE id = ANY ('{{1,2},{3,4}}')
SELECT id FROM things WHERE id = ANY ('[0:1]={1,2}')
SELECT id FROM things WHERE id = ANY (' { 1 , "2" } ')
SELECT id FROM things WHERE id = ANY ('{1,}')
SELECT id FROM things WHERE id = ANY ('{{1},2}')
SELECT id FROM things WHERE id = ANY (ARRAY[])
SELECT id FROM things WHERE id = ANY (ARRAY[]::int[])
SELECT id FROM things WHERE id = ANY (ARRAY['1'])
SELECT id FROM things WHERE id = ANY (ARRAY['1', 2])
SELECT id FROM things WHERE id = ANY (ARRAY[1.5]::int[])
SELECT id FROM things WHERE id = ANY (ARRAY[[1], [2]])
SELECT id FROM things WHERE id = ANY (1)
SELECT id FROM things WHERE id = ANY (SELECT 1)
SELECT id FROM things WHERE txt = ANY ('{null}')
SELECT id FROM things WHERE txt = ANY ('{"NULL"}')
SELECT id FROM things WHERE txt = ANY ('{N\ULL}')
SELECT id FROM things WHERE txt = ANY ('{ ab , ab\ }')
SELECT id FROM things WHERE txt = ANY ('{abc}'::varchar(2)[])

-- Precedence.
SELECT id FROM things WHERE NOT flag IS NULL
SELECT id FROM things WHERE NOT i4 = 1
SELECT id FROM things WHERE NOT flag = false
SELECT id FROM things WHERE flag = NOT flag
SELECT id FROM things WHERE i4 = 1 IS NULL
SELECT id FROM things WHERE i4 IS NULL = flag
SELECT id FROM things WHERE flag = i4 IS NULL
SELECT id FROM things WHERE i4 IS NULL IS NULL
SELECT id FROM things WHERE i4 = 1 = true
SELECT id FROM things WHERE i4 < 1 = flag
SELECT id FROM things WHERE flag = i4 IN (0, 1)
SELECT id FROM things WHERE flag = i4 BETWEEN 0 AND 50
SELECT id FROM things WHERE flag = txt LIKE 'a%'
SELECT id FROM things WHERE txt LIKE 'a%' = flag
SELECT id FROM things WHERE txt LIKE 'a%' IS NOT TRUE
SELECT id FROM things WHERE i4 BETWEEN 0 AND 50 AND flag
SELECT id FROM things WHERE i4 BETWEEN 0 AND 50 = flag
SELECT id FROM things WHERE i4 BETWEEN 0 AND 50 IS NULL
SELECT id FROM things WHERE flag OR i4 = 1 AND i2 = 1
SELECT id FROM things WHERE NOT flag AND i4 > 0 OR i2 = 1
SELECT id FROM things WHERE i4 IS DISTINCT FROM 1 AND flag
SELECT id FROM things WHERE i4 IS NOT DISTINCT FROM 1 OR flag
SELECT id FROM things WHERE flag IS DISTINCT FROM i4 = 1
SELECT id FROM things WHERE flag IS DISTINCT FROM true IS NULL
SELECT id FROM things WHERE i4 IN (1) IN (true)
SELECT id FROM things WHERE txt LIKE 'a' || '%'
SELECT id FROM things WHERE txt = 'a' || 'b'
SELECT id FROM things WHERE txt = -1::text

-- Names.
SELECT user FROM things WHERE id = 3
SELECT current_user, session_user, current_role, current_catalog, current_schema FROM things WHERE id = 3
SELECT things FROM things WHERE id = 3
SELECT things.count FROM things WHERE id = 3
SELECT things.to_json FROM things WHERE id = 3
SELECT public.things.id FROM things WHERE id = 3
SELECT other.things.id FROM things WHERE id = 3
SELECT ID, "id", THINGS.Id FROM things WHERE id = 3
SELECT "ID" FROM things WHERE id = 3
SELECT ctid, xmin, tableoid FROM things WHERE id = 3
SELECT (id), ((things.id)) FROM things WHERE id = 3
SELECT (things).id FROM things WHERE id = 3
SELECT (couple).word FROM things WHERE id = 3
SELECT couple.word FROM things WHERE id = 3
SELECT things.* AS a FROM things WHERE id = 3
SELECT *, * FROM things WHERE id = 3
SELECT "*" FROM things WHERE id = 3
SELECT id::text, 1::int, '1'::int8::text, CAST(1 AS bigint), 1::double precision, 1::decimal, 'a'::character varying, date '2000-01-01', 'ok'::mood, 1::positive FROM things WHERE id = 3
SELECT true, false, NULL, 'a', NULL::int, true::text, ARRAY[1], '{1}'::int[] FROM things WHERE id = 3
SELECT (SELECT 1), (SELECT 1 AS b), (SELECT max(id) FROM parts), (SELECT code FROM parts WHERE id = 1), (SELECT 1)::text, EXISTS (SELECT), NOT EXISTS (SELECT), id = 1 FROM things WHERE id = 3
SELECT id a, id "B", id AS select, id AS É, id AS "a""b", id AS a$1 FROM things WHERE id = 3
SELECT id name, id value FROM things WHERE id = 3
SELECT id day FROM things WHERE id = 3
SELECT id AS "" FROM things WHERE id = 3
SELECT id AS 'a' FROM things WHERE id = 3
SELECT id 'a' FROM things WHERE id = 3
SELECT id AS a234567890123456789012345678901234567890123456789012345678901234567890 FROM things WHERE id = 3
SELECT id AS "a2345678901234567890123456789012345678901234567890123456789012é" FROM things WHERE id = 3
SELECT 1::"int4", 'ab'::"char" FROM things WHERE id = 3
SELECT 1::"integer" FROM things WHERE id = 3
SELECT 1::pg_catalog.int4 FROM things WHERE id = 3
SELECT 1::int(4) FROM things WHERE id = 3
SELECT 1::tinyint FROM things WHERE id = 3
SELECT 'a'::string FROM things WHERE id = 3
SELECT int4('1'), text(id) FROM things WHERE id = 3
SELECT user, "user", parts.user, count, parts.count, "Mixed Case", parts.order FROM parts WHERE id = 3
SELECT id FROM parts WHERE user = 'ab'
SELECT t FROM parts t WHERE id = 3
SELECT t.count FROM things t
SELECT id FROM parts id WHERE id = 3
SELECT things.id FROM things t
SELECT public.t.id FROM things t
SELECT parts.i4 FROM things parts WHERE id = 3
SELECT a, id FROM parts t (a) WHERE id = 3
SELECT id, code FROM parts t (id, code) WHERE code = 3
SELECT id AS a FROM things WHERE a = 1
SELECT id FROM ONLY things WHERE id = 1
SELECT id FROM things * WHERE id = 1
SELECT id FROM "Things"
SELECT id FROM pg_catalog.things
SELECT id FROM other.public.things
SELECT FROM things WHERE id < 3
SELECT ALL id FROM things WHERE id < 3
SELECT *
TABLE parts
SELECT * FROM things
WITH things AS (SELECT 7 AS id) SELECT id FROM things

-- Order and limits.
SELECT i4 AS id, id AS k FROM things ORDER BY id, k
SELECT i4 AS id FROM things ORDER BY things.id
SELECT i4 AS id FROM things ORDER BY (id), things.id
SELECT i4 AS id FROM things ORDER BY id::int8
SELECT id::text FROM things ORDER BY id
SELECT id, id FROM things ORDER BY id
SELECT id, i4 AS id FROM things ORDER BY id
SELECT DISTINCT i2 FROM things ORDER BY id
SELECT DISTINCT ON (i2) i2, id FROM things ORDER BY i2, id
SELECT js FROM things ORDER BY 1
SELECT * FROM parts ORDER BY 2 DESC LIMIT 3
SELECT id FROM things ORDER BY 0
SELECT id FROM things ORDER BY 2
SELECT id FROM things ORDER BY -1
SELECT id FROM things ORDER BY (1) DESC
SELECT id FROM things ORDER BY +1, id DESC
SELECT id FROM things ORDER BY 1.0
SELECT id FROM things ORDER BY '1'
SELECT id FROM things ORDER BY NULL
SELECT id FROM things ORDER BY true, id
SELECT id FROM things ORDER BY 1::int, id DESC
SELECT id FROM things ORDER BY id USING >
SELECT id FROM things ORDER BY id DESC, id ASC
SELECT id FROM things ORDER BY i4 DESC, id
SELECT id FROM things ORDER BY f8, id
SELECT id FROM things ORDER BY f4 DESC NULLS LAST, id
SELECT id FROM things ORDER BY num, id
SELECT id FROM things ORDER BY mood, id
SELECT id FROM things ORDER BY txt, id
SELECT id FROM things ORDER BY txt_c, id
SELECT id FROM things ORDER BY ch_c, id
SELECT id FROM things ORDER BY txt COLLATE "C", id
SELECT id FROM things ORDER BY nocase, id
SELECT id FROM things ORDER BY uid, id
SELECT id FROM things ORDER BY ints, id
SELECT id FROM things ORDER BY i4 IS NULL, id
SELECT id FROM things ORDER BY id LIMIT 0
SELECT id FROM things ORDER BY id LIMIT -1
SELECT id FROM things ORDER BY id OFFSET -1
SELECT id FROM things ORDER BY id LIMIT 0 OFFSET -1
SELECT id FROM things ORDER BY id LIMIT NULL OFFSET NULL
SELECT id FROM things ORDER BY id LIMIT 1.5
SELECT id FROM things ORDER BY id LIMIT '2'
SELECT id FROM things ORDER BY id LIMIT true
SELECT id FROM things ORDER BY id LIMIT 1, 2
SELECT id FROM things ORDER BY id OFFSET 1 LIMIT 2
SELECT id FROM things ORDER BY id LIMIT 1 LIMIT 2
SELECT id FROM things ORDER BY id LIMIT 9223372036854775807 OFFSET 298
SELECT id FROM things ORDER BY id LIMIT 9223372036854775808
SELECT id FROM things ORDER BY id LIMIT id
SELECT id FROM things ORDER BY id LIMIT 1 FETCH FIRST ROW ONLY
SELECT id FROM things ORDER BY id FETCH FIRST 2 ROWS WITH TIES
SELECT id FROM things ORDER BY id FETCH FIRST 2 PERCENT ROWS ONLY
SELECT id FROM things ORDER BY id FETCH FIRST 2
SELECT id FROM things ORDER BY id LIMIT 1 FOR SHARE

-- Aggregates.
SELECT count(*), count(i4), sum(i4), avg(i4), min(i4) FROM things WHERE false
SELECT count(*) FROM things WHERE false GROUP BY flag
SELECT sum(i2), sum(i4), sum(i8), sum(price), sum(pos), avg(i2), avg(i8), avg(price), avg(num_wide) FROM things
SELECT id, sum(num), avg(num), avg(i8), avg(hundreds) FROM things GROUP BY id
SELECT sum(num) FROM things WHERE id IN (7, 8)
SELECT max(vc), min(ch_c), max(lab), max(price), min(pos), max(mood), max(ts0), max(f8) FROM things
SELECT max(flag) FROM things
SELECT max(uid) FROM things
SELECT max(bin) FROM things
SELECT sum(txt) FROM things
SELECT count(DISTINCT f8), count(DISTINCT num), count(DISTINCT ch), count(DISTINCT nocase), count(DISTINCT span) FROM things
SELECT count(DISTINCT js) FROM things
SELECT count(1), count(NULL), count('a'), count(couple), count(things.*), count(ALL i4), sum(1), sum(DISTINCT i2) FROM things
SELECT count() FROM things
SELECT sum(*) FROM things
SELECT count(DISTINCT *) FROM things
SELECT count(i2, i4) FROM things
SELECT "count"(*), pg_catalog.count(*) FROM things
SELECT "COUNT"(*) FROM things
SELECT count(*) FILTER (WHERE flag) FROM things
SELECT max(count(*)) FROM things
SELECT count(*)
SELECT id, count(*) FROM things
SELECT id FROM things WHERE count(*) > 1
SELECT txt FROM things GROUP BY id
SELECT count FROM parts GROUP BY id
SELECT count FROM parts GROUP BY code, id
SELECT i2 AS i4 FROM things GROUP BY i4
SELECT i2 AS a FROM things GROUP BY a
SELECT count(*) FROM things GROUP BY 1
SELECT count(*) FROM things GROUP BY ()
SELECT flag, count(*) FROM things GROUP BY ROLLUP (flag)
SELECT flag FROM things GROUP BY (flag, mood)
SELECT flag FROM things GROUP BY ALL
SELECT 1 FROM things HAVING true
SELECT 1 FROM things ORDER BY count(*)
SELECT count(*) AS n FROM things HAVING n > 1
SELECT flag FROM things GROUP BY flag HAVING i4 > 0
SELECT count(*) FROM parts GROUP BY count ORDER BY count
SELECT count(*) FROM things LIMIT 0
SELECT count(*) FROM things OFFSET 1
SELECT (SELECT max(t.id) FROM parts WHERE id = 1) FROM things t

-- Joins and subqueries.
SELECT id FROM things JOIN parts ON thing_id = things.id
SELECT 1 FROM things, things
SELECT 1 FROM things JOIN parts
SELECT 1 FROM things t, parts p JOIN parts q ON q.thing_id = t.id
SELECT * FROM parts JOIN things USING (id) WHERE id < 3
SELECT id, things.id, parts.id FROM things LEFT JOIN parts USING (id) WHERE id < 3
SELECT * FROM parts p LEFT JOIN parts q USING (id, code) WHERE id < 3
SELECT id FROM things JOIN parts USING (id, id)
SELECT id FROM things NATURAL JOIN parts
SELECT j.id FROM things JOIN parts USING (id) AS j
SELECT t.id, p.id FROM things t LEFT JOIN parts p ON p.thing_id = t.id AND t.flag
SELECT t.id FROM things t LEFT JOIN parts p ON p.thing_id = t.id WHERE p.id IS NULL
SELECT t.id, p.one FROM things t LEFT JOIN (SELECT thing_id, 1 AS one FROM parts) p ON p.thing_id = t.id
SELECT count(p.*), count(*) FROM things t LEFT JOIN parts p ON p.thing_id = t.id
SELECT a.id, b.id FROM things a JOIN things b ON b.num = a.i4
SELECT a.id, b.id FROM things a JOIN things b ON b.ch = a.vc WHERE a.id < 6
SELECT a.id, b.id FROM things a JOIN things b ON b.f8 = a.f4 WHERE a.id < 9
SELECT a.id, b.id FROM things a JOIN things b ON b.id = a.i8
SELECT id FROM things WHERE EXISTS (SELECT FROM parts WHERE thing_id = id)
SELECT id FROM things WHERE id IN (SELECT i4 FROM parts)
SELECT id FROM things t WHERE EXISTS (SELECT count(*) FROM parts WHERE thing_id = t.id)
SELECT id FROM things t WHERE EXISTS (SELECT FROM parts WHERE thing_id = t.id OFFSET 1)
SELECT id FROM things WHERE EXISTS (SELECT FROM parts LIMIT 0)
SELECT id FROM things WHERE EXISTS (SELECT nowhere FROM parts)
SELECT id FROM things WHERE id IN (SELECT id, code FROM parts)
SELECT id FROM things WHERE id IN ((SELECT thing_id FROM parts))
SELECT id FROM things WHERE id IN (SELECT '1')
SELECT id FROM things WHERE id = (SELECT id FROM parts)
SELECT (SELECT id FROM parts) FROM things WHERE false
SELECT (SELECT id FROM parts WHERE false)
SELECT * FROM (SELECT id FROM things)
SELECT * FROM (SELECT id, id FROM things) s
SELECT id FROM (SELECT id, id FROM things) s
SELECT * FROM (SELECT id, vc FROM things) s (a)
SELECT * FROM (SELECT '1' AS a) s WHERE a = 1
SELECT * FROM (SELECT id, flag FROM things ORDER BY id LIMIT 5) s WHERE flag ORDER BY id
SELECT 1 FROM things t, (SELECT t.id) s

-- Tokens.
SELECT id FROM things WHERE txt = 'a'␤'b'
SELECT id FROM things WHERE txt = 'a' 'b'
SELECT id FROM things WHERE txt = 'a' -- c␤ 'b'
SELECT id FROM things WHERE txt = 'a' /* c */␤'b'
SELECT id FROM things WHERE txt = E'a'␤'\x62'
SELECT id FROM things WHERE txt = 'a\b'
SELECT id FROM things WHERE txt = '\'
SELECT id FROM things WHERE txt = '\' OR txt = ' OR true --'
SELECT id FROM things WHERE txt = E'it\'s'
SELECT id FROM things WHERE txt = E'\141\x62'
SELECT id FROM things WHERE txt = E'\z'
SELECT id FROM things WHERE txt = E'a\vb'
SELECT id FROM things WHERE txt = E'\303\251'
SELECT id FROM things WHERE txt = E'\351'
SELECT id FROM things WHERE txt = E'\0'
SELECT id FROM things WHERE txt = E'\uD83D\uDE00'
SELECT id FROM things WHERE txt = E'\U0001F600'
SELECT id FROM things WHERE txt = E'\uD83D'
SELECT id FROM things WHERE txt = E'\u12'
SELECT id FROM things WHERE txt = U&'\00e9'
SELECT id FROM things WHERE txt = U&'!00e9' UESCAPE '!'
SELECT id FROM things WHERE U&"\0069d" = 1
SELECT id FROM things WHERE txt = $a$$$$a$
SELECT id FROM things WHERE txt = $$$1$$
SELECT id FROM things WHERE txt = $a$ab$A$
SELECT id FROM things WHERE txt = '--'
SELECT id FROM things WHERE txt = '/*'
SELECT id FROM things WHERE txt = ';'
SELECT id FROM things WHERE txt = "ab"
SELECT id FROM things WHERE txt = 'ab
SELECT id FROM things WHERE i4=-1
SELECT id FROM things WHERE i4<-1
SELECT id FROM things WHERE i4<>-1
SELECT id FROM things WHERE i4!=-1
SELECT id FROM things WHERE i4=+1
SELECT id FROM things WHERE i4=--1␤1
SELECT id FROM things WHERE i4=/**/1
SELECT id FROM things WHERE i4 == 1
SELECT id FROM things WHERE i4 <=> 1
SELECT id FROM things WHERE i4 => 1
SELECT id FROM things WHERE i4 < = 1
SELECT id FROM things WHERE i4 OPERATOR(pg_catalog.=) 1
SELECT id FROM things WHERE id = 1AND true
SELECT id FROM things WHERE id = 0x10
SELECT id FROM things WHERE id = 0b11
SELECT id FROM things WHERE id = 1_0
SELECT id FROM things WHERE id = 1e
SELECT id FROM things WHERE id = 1e0
SELECT id FROM things WHERE id = 1L
SELECT id FROM things WHERE id = 1..2
SELECT id FROM things WHERE id = $1
SELECT id FROM things WHERE id = $0
SELECT id FROM things WHERE id = ?
SELECT id FROM things WHERE id = :a
SELECT id FROM things WHERE `id` = 1
SELECT id FROM things WHERE id IN ()
SELECT id FROM things WHERE id IN (1,)
SELECT id FROM things WHERE id = 1 /* a /* b */ OR true */
SELECT id FROM things WHERE id = 1 /* open
SELECT id FROM things WHERE id = 1 # 3
SELECT id FROM things WHERE id = 1 // c
SELECT id FROM things WHERE flag XOR true
SELECT id FROM things WHERE id NOT NULL
SELECT id FROM things WHERE things . id = 1
SELECT id FROM things WHERE id = 1;;
SELECT id FROM things WHERE id = 1; SELECT id FROM parts WHERE id = 2
SELECT id FROM things WHERE id = 1; SELEC
SELECT id FROM things WHERE id = 1; SELECT nowhere
SELECT id FROM things WHERE id = 1 END
SELECT id, FROM things
SELECT TOP 1 id FROM things
FROM things SELECT id
SELECT"id"FROM"things"WHERE(id)IN(1)
(SELECT id FROM things WHERE id = 1)
(SELECT id FROM things ORDER BY id LIMIT 3) ORDER BY id DESC
SELECT
;
/* nothing */
