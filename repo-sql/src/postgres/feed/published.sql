-- The tables of the publication $1: how much of each is sent, the evidence that it has been sent
-- without a break, and the relations that hold its rows.
--
-- Undoing a change does not bring back the old xmin of a catalog row, nor the oid of a dropped object.
WITH partitions AS (
    SELECT pg_partition_root(c.oid)::oid AS root, string_agg(c.oid::text, ' ') AS oids,
           sum(i.xmin::text::int8) AS attached
    FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhrelid AND c.relispartition AND c.relkind IN ('r', 'p')
    GROUP BY 1
)
SELECT t.schemaname::text, t.tablename::text,
    -- Row filters and column lists came with version 15, so they are read by way of JSON.
    to_jsonb(t) ->> 'rowfilter' IS NULL, to_jsonb(t) ->> 'attnames',
    concat_ws(' ',
        -- The publication, and the kinds of change that it has.
        p.oid, p.xmin,
        -- The table's place in it, or else that of its schemas.
        coalesce(r.oid::int8, (
            SELECT sum(d.objid::int8) FROM pg_depend d
            WHERE d.refclassid = 'pg_publication'::regclass AND d.refobjid = p.oid
                AND d.classid = to_regclass('pg_publication_namespace'))),
        -- The row type changes with the table's name and schema, and not with its grants or indexes.
        c.oid, y.xmin, c.relnatts, s.attached,
        -- While it had no key, the log may have had two rows under one.
        coalesce(
            (SELECT k.oid::int8 FROM pg_constraint k WHERE k.conrelid = c.oid AND k.contype = 'p'),
            (SELECT sum(i.indexrelid::int8) FROM pg_index i WHERE i.indrelid = c.oid AND i.indisunique))),
    concat_ws(' ', c.oid, s.oids)
FROM pg_publication p
JOIN pg_publication_tables t ON t.pubname = p.pubname
JOIN pg_namespace n ON n.nspname = t.schemaname
JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = t.tablename
JOIN pg_type y ON y.oid = c.reltype
LEFT JOIN pg_publication_rel r ON r.prpubid = p.oid AND r.prrelid = c.oid
LEFT JOIN partitions s ON s.root = c.oid
WHERE p.pubname = $1
