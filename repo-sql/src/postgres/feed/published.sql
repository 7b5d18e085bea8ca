-- The tables of the publication $1: how much of each is sent, the evidence that it has been sent
-- without a break, and its oid.
--
-- Undoing a change does not bring back the old xmin of a catalog row, nor the oid of a dropped object.
-- pg_publication_tables is not used, since it waits for any lock on any of them.
WITH schemas AS (
    -- pg_publication_namespace came with version 15, so it is read by way of what its rows depend on.
    SELECT objid AS oid, max(refobjid::int8) FILTER (WHERE refclassid = 'pg_publication'::regclass) AS publication,
           max(refobjid::int8) FILTER (WHERE refclassid = 'pg_namespace'::regclass) AS schema
    FROM pg_depend WHERE classid = to_regclass('pg_publication_namespace')
    GROUP BY 1
)
SELECT n.nspname::text, c.relname::text,
    -- So did row filters and column lists, which are read by way of JSON.
    to_jsonb(r) ->> 'prqual' IS NULL,
    (SELECT json_agg(a.attname)::text FROM pg_attribute a
        WHERE to_jsonb(r) ->> 'prattrs' IS NOT NULL AND a.attrelid = c.oid AND to_jsonb(r) -> 'prattrs' @> to_jsonb(a.attnum)),
    concat_ws(' ',
        -- The publication, and the kinds of change that it has.
        p.oid, p.xmin,
        -- The table's place in it, or else that of its schema.
        coalesce(r.oid, s.oid),
        -- The row type changes with the table's name and schema, and not with its grants or indexes.
        c.oid, y.xmin, c.relnatts,
        -- While it had no key, the log may have had two rows under one.
        coalesce(
            (SELECT k.oid::int8 FROM pg_constraint k WHERE k.conrelid = c.oid AND k.contype = 'p'),
            (SELECT sum(i.indexrelid::int8) FROM pg_index i WHERE i.indrelid = c.oid AND i.indisunique))),
    c.oid::int8
FROM pg_publication p
JOIN pg_class c ON c.oid >= 16384 AND c.relpersistence = 'p' AND (c.relkind = 'r' OR (c.relkind = 'p' AND p.pubviaroot))
JOIN pg_namespace n ON n.oid = c.relnamespace
JOIN pg_type y ON y.oid = c.reltype
LEFT JOIN pg_publication_rel r ON r.prpubid = p.oid AND r.prrelid = c.oid
LEFT JOIN schemas s ON s.publication = p.oid::int8 AND s.schema = n.oid::int8
WHERE p.pubname = $1 AND (r.oid IS NOT NULL OR ((p.puballtables OR s.oid IS NOT NULL) AND NOT c.relispartition))
