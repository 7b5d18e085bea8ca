-- One value of JSON, as the type Definitions has it.
WITH RECURSIVE schemas AS (
    SELECT oid, nspname FROM pg_namespace WHERE nspname !~ '^pg_(toast|temp_)'
), lasting AS (
    SELECT * FROM pg_class WHERE oid >= 16384 AND relpersistence <> 't'
), tables AS (
    SELECT oid FROM lasting WHERE relkind IN ('r', 'p') AND NOT relispartition
), chain AS (
    -- A domain's values are described by the type and the modifier at the end of its chain.
    SELECT oid, typbasetype AS type, typtypmod AS modifier FROM pg_type WHERE typtype = 'd'
    UNION ALL
    SELECT b.oid, t.typbasetype, t.typtypmod FROM chain b JOIN pg_type t ON t.oid = b.type AND t.typtype = 'd'
), domains AS (
    SELECT b.* FROM chain b JOIN pg_type t ON t.oid = b.type AND t.typtype <> 'd'
), parts AS (
    SELECT DISTINCT atttypid AS whole, atttypid AS part FROM pg_attribute
    WHERE attrelid IN (SELECT oid FROM tables) AND attnum > 0
    UNION
    SELECT p.whole, inside.part FROM parts p JOIN pg_type t ON t.oid = p.part, LATERAL (
        SELECT t.typbasetype
        UNION ALL SELECT t.typelem
        UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
        UNION ALL SELECT rngsubtype FROM pg_range r
            WHERE t.typtype IN ('r', 'm') AND t.oid IN (r.rngtypid, (to_jsonb(r) ->> 'rngmultitypid')::oid)
    ) inside (part)
    WHERE inside.part <> 0
), signatures AS (
    SELECT ARRAY[oprleft, oprright] AS types FROM pg_operator
    WHERE oid >= 16384 AND oprname IN ('=', '<>', '<', '<=', '>', '>=', '~~', '!~~')
    UNION ALL SELECT proargtypes::oid[] FROM pg_proc
    WHERE oid >= 16384 AND pronargs = 1 AND proname IN ('count', 'sum', 'avg', 'min', 'max')
    UNION ALL SELECT ARRAY[castsource, casttarget] FROM pg_cast WHERE oid >= 16384
), overloaded AS (
    -- One that takes a user's type, other than a domain, is chosen only for values of that type.
    SELECT DISTINCT type FROM signatures, unnest(types) type, LATERAL (
        SELECT array_agg(oid) FROM pg_type WHERE oid = ANY (types) AND oid >= 16384 AND typtype <> 'd') users (own)
    WHERE own IS NULL OR type = ANY (own)
), makeup AS (
    SELECT whole, array_agg(part::int8) AS parts,
        bool_or(part IN (SELECT type FROM overloaded))
            OR EXISTS (SELECT FROM overloaded o JOIN pg_type t ON t.oid = o.type WHERE t.typtype = 'p') AS is_overloaded
    FROM parts GROUP BY whole
), collations AS (
    -- The columns differ between versions, so they are read by way of JSON.
    SELECT o.oid, coalesce((c ->> 'collisdeterministic')::bool, true) AS is_deterministic,
        CASE CASE WHEN o.oid = 100 THEN coalesce(d ->> 'datlocprovider', 'c') ELSE c ->> 'collprovider' END
            WHEN 'b' THEN true
            WHEN 'c' THEN CASE WHEN o.oid = 100 THEN d ->> 'datcollate' ELSE c ->> 'collcollate' END ~* '^(C|POSIX|C\.utf-?8)$'
            ELSE false END AS sorts_by_code_point
    FROM pg_collation o, to_jsonb(o) c, (SELECT to_jsonb(b) FROM pg_database b WHERE datname = current_database()) own (d)
), names AS (
    SELECT 'pg_class'::regclass AS class, oid, relname AS name FROM pg_class WHERE oid >= 16384 OR relname = 'pg_settings'
    UNION ALL SELECT 'pg_proc'::regclass, oid, proname FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT 'pg_operator'::regclass, oid, oprname FROM pg_operator WHERE oid >= 16384
), owners AS (
    -- Each object with dependencies, the name by which a statement reaches it, and its parsed expressions.
    SELECT 'pg_rewrite'::regclass AS class, r.oid, c.relname AS name, r.ev_type <> '1' AS is_on_write,
            concat(r.ev_qual, r.ev_action) AS tree
        FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class WHERE r.oid >= 16384 AND c.relkind <> 'm'
    UNION ALL SELECT 'pg_policy'::regclass, p.oid, c.relname, false, concat(p.polqual, p.polwithcheck)
        FROM pg_policy p JOIN pg_class c ON c.oid = p.polrelid
    UNION ALL SELECT 'pg_trigger'::regclass, g.oid, c.relname, true, g.tgqual::text
        FROM pg_trigger g JOIN pg_class c ON c.oid = g.tgrelid WHERE NOT g.tgisinternal
    UNION ALL SELECT 'pg_attrdef'::regclass, d.oid, c.relname, true, d.adbin::text
        FROM pg_attrdef d JOIN pg_class c ON c.oid = d.adrelid
    UNION ALL SELECT 'pg_constraint'::regclass, k.oid, c.relname, true, k.conbin::text
        FROM pg_constraint k JOIN pg_class c ON c.oid = k.conrelid WHERE k.contype = 'c'
    UNION ALL SELECT 'pg_proc'::regclass, oid, proname, false,
            concat(proargdefaults, CASE WHEN prosrc = '' THEN to_jsonb(p) ->> 'prosqlbody' END)
        FROM pg_proc p WHERE oid >= 16384
    UNION ALL SELECT class, oid, name, false, NULL FROM names WHERE class = 'pg_operator'::regclass
), uses AS (
    SELECT o.name AS "user", n.name AS used, o.is_on_write
    FROM owners o
    JOIN pg_depend d ON (d.classid, d.objid) = (o.class, o.oid)
    JOIN names n ON (n.class, n.oid) = (d.refclassid, d.refobjid)
    -- No dependency is recorded on what is built in.
    UNION SELECT o.name, p.proname, o.is_on_write
    FROM owners o CROSS JOIN regexp_matches(o.tree, ':funcid ([0-9]{1,5}) ', 'g') AS called (number)
    JOIN pg_proc p ON p.oid = called.number[1]::oid AND p.provolatile = 'v'
    UNION SELECT parent.relname, child.relname, true
    FROM pg_inherits i JOIN pg_class parent ON parent.oid = i.inhparent JOIN pg_class child ON child.oid = i.inhrelid
    WHERE child.relhastriggers
    UNION SELECT parent.relname, child.relname, true
    FROM pg_constraint k JOIN pg_class parent ON parent.oid = k.confrelid JOIN pg_class child ON child.oid = k.conrelid
    WHERE k.contype = 'f' AND (k.confdeltype NOT IN ('a', 'r') OR k.confupdtype NOT IN ('a', 'r'))
)
SELECT json_build_object(
    'version', current_setting('server_version_num')::int,
    'encoding', current_setting('server_encoding'),
    'interval_style', current_setting('IntervalStyle'),
    'monetary', current_setting('lc_monetary'),
    'stamp', (
        SELECT concat_ws(' ', count(*), sum(xmin::text::int8), (
            SELECT md5(string_agg(concat_ws(' ', oid, relname, relnamespace, relowner, relacl, reloptions, relrowsecurity), ' ' ORDER BY oid))
            FROM lasting))
        FROM (
            SELECT xmin FROM pg_attribute WHERE attrelid IN (SELECT oid FROM lasting)
            UNION ALL SELECT xmin FROM pg_attrdef WHERE adrelid IN (SELECT oid FROM lasting)
            UNION ALL SELECT xmin FROM pg_index WHERE indrelid IN (SELECT oid FROM lasting)
            UNION ALL SELECT xmin FROM pg_inherits WHERE inhrelid IN (SELECT oid FROM lasting)
            UNION ALL SELECT xmin FROM pg_constraint WHERE connamespace IN (SELECT oid FROM schemas)
            UNION ALL SELECT xmin FROM pg_proc WHERE pronamespace IN (SELECT oid FROM schemas)
            UNION ALL SELECT xmin FROM pg_type WHERE typnamespace IN (SELECT oid FROM schemas)
            UNION ALL SELECT xmin FROM pg_namespace WHERE oid IN (SELECT oid FROM schemas)
            UNION ALL SELECT xmin FROM pg_collation
            UNION ALL SELECT xmin FROM pg_description
            UNION ALL SELECT xmin FROM pg_enum
            UNION ALL SELECT xmin FROM pg_extension
        ) AS changes),
    'logins', ARRAY(
        SELECT rolname FROM pg_roles
        WHERE rolcanlogin AND (rolvaliduntil > now()) IS NOT FALSE AND has_database_privilege(oid, current_database(), 'CONNECT')),
    'relations', ARRAY(
        SELECT json_build_object(
            'oid', c.oid::int8,
            'schema', n.nspname,
            'name', c.relname,
            'has_row_security', c.relrowsecurity,
            'has_children', c.relkind = 'r' AND c.oid IN (SELECT inhparent FROM pg_inherits),
            'columns', columns.list)
        FROM pg_class c JOIN schemas n ON n.oid = c.relnamespace
        LEFT JOIN (
            SELECT a.attrelid, json_agg(json_build_object(
                'number', a.attnum,
                'name', a.attname,
                'declared', format_type(a.atttypid, a.atttypmod),
                'base', t.oid::int8,
                'size', t.typlen,
                'modifier', coalesce(d.modifier, a.atttypmod),
                'is_domain', d.oid IS NOT NULL,
                'element', CASE WHEN e.oid IS NOT NULL THEN ARRAY[e.oid, coalesce(ed.type, e.oid)]::int8[] END,
                'parts', m.parts,
                'is_overloaded', m.is_overloaded,
                'collation', a.attcollation::int8,
                'is_deterministic', coalesce(o.is_deterministic, true),
                'sorts_by_code_point', coalesce(o.sorts_by_code_point, true)
            ) ORDER BY a.attnum) AS list
            FROM pg_attribute a
            JOIN makeup m ON m.whole = a.atttypid
            LEFT JOIN domains d ON d.oid = a.atttypid
            JOIN pg_type t ON t.oid = coalesce(d.type, a.atttypid)
            LEFT JOIN pg_type e ON e.oid = t.typelem AND e.typarray = t.oid AND e.typdelim = ','
            LEFT JOIN domains ed ON ed.oid = e.oid
            LEFT JOIN collations o ON o.oid = a.attcollation
            WHERE a.attrelid IN (SELECT oid FROM tables) AND a.attnum > 0 AND NOT a.attisdropped
            GROUP BY a.attrelid
        ) columns ON columns.attrelid = c.oid),
    'types', ARRAY(
        SELECT json_build_object(
            'oid', t.oid::int8,
            'array', t.typarray::int8,
            'schema', n.nspname,
            'name', t.typname,
            'labels', CASE WHEN t.typtype = 'e' THEN
                ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder) END)
        FROM pg_type t JOIN schemas n ON n.oid = t.typnamespace
        WHERE t.typrelid = 0 AND (t.typcategory <> 'A' OR t.typtype = 'd')),
    'routines', ARRAY(
        SELECT json_build_object('name', name, 'volatility', volatility, 'source', source) FROM (
            SELECT p.proname, p.provolatile,
                CASE WHEN p.oid >= 16384 AND l.lanname NOT IN ('c', 'internal') THEN p.prosrc END
            FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang WHERE p.pronamespace IN (SELECT oid FROM schemas)
            UNION SELECT oprname, 'i', NULL FROM pg_operator WHERE oid >= 16384
        ) routines (name, volatility, source)),
    'uses', ARRAY(SELECT to_json(uses) FROM uses WHERE "user" <> used),
    'keywords', ARRAY(SELECT word FROM pg_get_keywords())
)::text
