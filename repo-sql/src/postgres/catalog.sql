-- One row of JSON for each table and view. Partitions and the tables of extensions are left out.
WITH RECURSIVE base AS (
    -- Each domain's underlying type, and the modifier that it gives it.
    SELECT oid, typbasetype AS type, typtypmod AS modifier FROM pg_type WHERE typtype = 'd'
    UNION ALL
    SELECT b.oid, t.typbasetype, greatest(b.modifier, t.typtypmod)
    FROM base b JOIN pg_type t ON t.oid = b.type AND t.typtype = 'd'
), domains AS (
    SELECT b.* FROM base b JOIN pg_type t ON t.oid = b.type AND t.typtype <> 'd'
), trees AS (
    -- pg_partition_tree would wait for any lock on a partition.
    SELECT pg_partition_root(oid)::oid AS root, array_agg(oid) AS partitions
    FROM pg_class WHERE relispartition AND relkind IN ('r', 'p', 'f') GROUP BY 1
), locked AS (
    -- pg_relation_size would wait for these.
    SELECT relation AS oid FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND relation IS NOT NULL
), parts AS (
    -- Each type that a column has, with itself and every type that its values are made of.
    SELECT atttypid AS whole, atttypid AS part FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0
    UNION
    SELECT p.whole, inside.part FROM parts p JOIN pg_type t ON t.oid = p.part, LATERAL (
        SELECT t.typbasetype
        UNION ALL SELECT t.typelem
        UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
        -- Multiranges came with version 14, so they are read by way of JSON.
        UNION ALL SELECT rngsubtype FROM pg_range r
            WHERE t.typtype IN ('r', 'm') AND t.oid IN (r.rngtypid, (to_jsonb(r) ->> 'rngmultitypid')::oid)
    ) inside (part)
), printing AS (
    -- What decides how a type's stored values print. An xmin shows a change that was undone, too.
    SELECT p.whole,
        string_agg(CASE
            WHEN t.typtype = 'e' THEN (SELECT sum(xmin::text::int8)::text FROM pg_enum WHERE enumtypid = t.oid)
            WHEN t.typtype = 'c' THEN
                (SELECT sum(xmin::text::int8)::text FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0)
            WHEN t.oid = 'regconfig'::regtype THEN
                (SELECT md5(string_agg(concat(xmin, oid::regconfig), ' ' ORDER BY oid)) FROM pg_ts_config)
            WHEN t.oid = 'interval'::regtype THEN current_setting('IntervalStyle')
            WHEN t.oid = 'money'::regtype THEN current_setting('lc_monetary')
            END, ' ' ORDER BY t.oid) AS basis,
        bool_or(t.oid < 16384 AND t.typname ~ '^(reg|aclitem)' AND t.typname <> 'regconfig') AS names_objects
    FROM parts p JOIN pg_type t ON t.oid = p.part
    GROUP BY p.whole
)
SELECT json_build_object(
    'schema', n.nspname,
    'name', c.relname,
    'partitioned', c.relkind = 'p',
    'view', c.relkind IN ('v', 'm'),
    'usable', has_schema_privilege(n.oid, 'USAGE'),
    'hidden_rows', row_security_active(c.oid),
    'updatable', has_any_column_privilege(c.oid, 'UPDATE'),
    'tree', (
        SELECT json_agg(json_build_object(
            'id', p.oid::int8,
            'file', p.relfilenode::int8,
            'attached', (SELECT max(i.xmin::text::int8) FROM pg_inherits i WHERE p.relispartition AND i.inhrelid = p.oid),
            'began_empty', CASE
                WHEN NOT p.relispartition OR p.relkind = 'f' OR p.relfilenode NOT IN (0, p.oid) THEN false
                -- Attaching rewrites the rows of all its columns, so one that is as old as the table shows
                -- that it was made as a partition.
                WHEN EXISTS (
                    SELECT FROM pg_attribute own JOIN pg_attribute system USING (attrelid)
                    WHERE attrelid = p.oid AND own.attnum > 0 AND NOT own.attisdropped AND system.attnum = -1
                        AND own.xmin = system.xmin AND own.cmin = system.cmin) THEN true
                WHEN p.relkind = 'p' OR p.relpages > 0 OR p.oid IN (SELECT oid FROM locked) THEN false
                ELSE coalesce(pg_relation_size(p.oid) = 0, false) END,
            'logged', p.relpersistence = 'p',
            'triggers', p.relhasrules
                OR EXISTS (SELECT FROM pg_trigger g WHERE g.tgrelid = p.oid AND NOT g.tgisinternal),
            'full_identity', p.relreplident = 'f',
            'generated', (
                SELECT array_agg(a.attname) FROM pg_attribute a
                WHERE current_setting('server_version_num')::int >= 180000
                    AND a.attrelid = p.oid AND a.attgenerated <> '' AND NOT a.attisdropped),
            'identity', (
                SELECT array_agg(a.attname)
                FROM pg_index i JOIN pg_attribute a
                    ON a.attrelid = p.oid AND a.attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])
                WHERE i.indrelid = p.oid AND i.indimmediate AND i.indisvalid
                    AND CASE p.relreplident WHEN 'd' THEN i.indisprimary WHEN 'i' THEN i.indisreplident END)
        ) ORDER BY p.oid)
        FROM pg_class p
        WHERE p.oid = ANY (c.oid || tree.partitions)),
    'columns', (
        SELECT json_agg(json_build_object(
            'number', a.attnum,
            'name', a.attname,
            'oid', a.atttypid::int8,
            'declared', format_type(a.atttypid, a.atttypmod),
            'cast', format_type(t.oid, -1),
            'operators', (
                SELECT s.nspname FROM pg_opclass o
                JOIN pg_amop m ON (m.amopfamily, m.amoplefttype, m.amoprighttype) = (o.opcfamily, t.oid, t.oid)
                JOIN pg_operator p ON p.oid = m.amopopr JOIN pg_namespace s ON s.oid = p.oprnamespace
                WHERE t.oid >= 16384 AND o.opcintype = t.oid AND o.opcdefault AND p.oprname = '='
                    AND NOT pg_operator_is_visible(p.oid) LIMIT 1),
            'modifier', greatest(a.atttypmod, d.modifier, ld.modifier),
            'array', listed.oid IS NOT NULL,
            'kind', CASE
                WHEN e.typtype = 'e' THEN 'enum'
                WHEN e.typnamespace = 'pg_catalog'::regnamespace OR e.typname = 'citext' THEN e.typname::text
                ELSE '' END,
            'labels', coalesce(
                (SELECT json_object_agg(l.oid, l.enumlabel ORDER BY l.oid) FROM pg_enum l WHERE l.enumtypid = e.oid),
                (SELECT json_object_agg(f.attnum, f.atttypid::text) FROM pg_attribute f
                    WHERE f.attrelid = e.typrelid AND f.attnum > 0 AND NOT f.attisdropped)),
            'order', (SELECT json_agg(l.enumlabel ORDER BY l.enumsortorder) FROM pg_enum l WHERE l.enumtypid = e.oid),
            'printing', w.basis,
            'names_objects', coalesce(w.names_objects, false),
            'virtual_expression', (
                SELECT x.oid::text FROM pg_attrdef x
                WHERE a.attgenerated = 'v' AND x.adrelid = c.oid AND x.adnum = a.attnum),
            -- From version 18 on, NOT NULL can be NOT VALID, and older rows may then break it.
            'nullable', NOT a.attnotnull OR EXISTS (
                SELECT FROM pg_constraint k
                WHERE k.conrelid = c.oid AND k.contype = 'n' AND NOT k.convalidated AND k.conkey = ARRAY[a.attnum]),
            'generated', a.attgenerated <> '' OR a.attidentity = 'a',
            'automatic', a.attidentity <> '' OR (a.atthasdef AND a.attgenerated = ''),
            'readable', has_column_privilege(c.oid, a.attnum, 'SELECT'),
            'loose_collation', (
                SELECT to_json(o)::text FROM pg_collation o WHERE o.oid = a.attcollation AND NOT o.collisdeterministic)
        ) ORDER BY a.attnum)
        FROM pg_attribute a
        LEFT JOIN printing w ON w.whole = a.atttypid
        LEFT JOIN domains d ON d.oid = a.atttypid
        JOIN pg_type t ON t.oid = coalesce(d.type, a.atttypid)
        LEFT JOIN pg_type listed ON listed.oid = t.typelem AND listed.typarray = t.oid AND listed.typdelim = ','
        LEFT JOIN domains ld ON ld.oid = listed.oid
        JOIN pg_type e ON e.oid = coalesce(ld.type, listed.oid, t.oid)
        WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped),
    'indexes', (
        SELECT json_agg(json_build_object(
            'primary', i.indisprimary,
            -- It may tell apart values that are equal by their column's own collation or type.
            'unique', i.indisunique AND NOT EXISTS (
                SELECT FROM unnest(i.indkey::int2[], i.indcollation::oid[], i.indclass::oid[]) k (number, collated, class)
                JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = k.number
                JOIN pg_opclass o ON o.oid = k.class
                LEFT JOIN domains d ON d.oid = a.atttypid
                JOIN pg_type t ON t.oid = coalesce(d.type, a.atttypid)
                LEFT JOIN pg_collation l ON l.oid = a.attcollation
                WHERE (k.collated <> a.attcollation AND NOT l.collisdeterministic)
                    OR (t.typname = 'citext' AND o.opcintype <> t.oid) OR o.opcname = 'record_image_ops'),
            'deferrable', NOT i.indimmediate,
            'numbers', (i.indkey::int2[])[0:i.indnkeyatts - 1],
            'options', i.indoption::int2[]
        ) ORDER BY i.indexrelid)
        FROM pg_index i JOIN pg_class x ON x.oid = i.indexrelid JOIN pg_am m ON m.oid = x.relam
        WHERE i.indrelid = c.oid AND i.indisvalid AND i.indpred IS NULL AND i.indexprs IS NULL
            AND m.amname IN ('btree', 'hash')),
    'references', (
        SELECT json_agg(json_build_object(
            'schema', rn.nspname,
            'name', r.relname,
            'pairs', (
                SELECT json_agg(json_build_array(h.attname, t.attname) ORDER BY k.place)
                FROM unnest(f.conkey, f.confkey) WITH ORDINALITY k (here, there, place)
                JOIN pg_attribute h ON h.attrelid = f.conrelid AND h.attnum = k.here
                JOIN pg_attribute t ON t.attrelid = f.confrelid AND t.attnum = k.there),
            'on_delete', f.confdeltype NOT IN ('a', 'r'),
            'on_update', f.confupdtype NOT IN ('a', 'r'),
            'sets_default', 'd' IN (f.confdeltype, f.confupdtype)
        ) ORDER BY f.oid)
        FROM pg_constraint f
        JOIN pg_class r ON r.oid = coalesce(pg_partition_root(f.confrelid), f.confrelid)
        JOIN pg_namespace rn ON rn.oid = r.relnamespace
        WHERE f.contype = 'f' AND f.conparentid = 0
            AND f.conrelid = ANY (c.oid || tree.partitions))
)::text
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace LEFT JOIN trees tree ON tree.root = c.oid
WHERE c.relkind IN ('r', 'p', 'v', 'm') AND NOT c.relispartition AND c.relpersistence <> 't'
    AND n.nspname <> 'information_schema' AND n.nspname !~ '^pg_'
    AND NOT EXISTS (SELECT FROM pg_depend x WHERE x.classid = 'pg_class'::regclass AND x.objid = c.oid AND x.deptype = 'e')
ORDER BY n.nspname, c.relname
