SELECT json_build_object(
    'schemas', ARRAY(SELECT nspname FROM pg_namespace WHERE has_schema_privilege(r.oid, oid, 'USAGE')),
    'columns', coalesce((
        SELECT json_object_agg(c.oid, ARRAY(
            SELECT attnum FROM pg_attribute
            WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND has_column_privilege(r.oid, c.oid, attnum, 'SELECT')))
        FROM pg_class c
        WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p') AND NOT c.relispartition AND c.relpersistence <> 't'), '{}')
)::text
FROM pg_roles r WHERE r.rolname = $1::text::name
