-- What definitions and grants depend on, beyond the catalog's own fingerprint.
SELECT concat_ws(' ', count(*), sum(xmin::text::int8), (
    SELECT md5(string_agg(concat_ws(' ', oid, rolname, rolsuper, rolinherit, rolcanlogin, rolvaliduntil > now()), ' ' ORDER BY oid))
    FROM pg_roles))
FROM (
    SELECT xmin, pronamespace AS schema FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT xmin, oprnamespace FROM pg_operator WHERE oid >= 16384
    UNION ALL SELECT xmin, typnamespace FROM pg_type WHERE oid >= 16384
    UNION ALL SELECT r.xmin, c.relnamespace FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class WHERE r.oid >= 16384
    UNION ALL SELECT p.xmin, c.relnamespace FROM pg_policy p JOIN pg_class c ON c.oid = p.polrelid
    UNION ALL SELECT i.xmin, c.relnamespace FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhrelid
    UNION ALL SELECT xmin, 0 FROM pg_cast WHERE oid >= 16384
    UNION ALL SELECT xmin, collnamespace FROM pg_collation WHERE oid >= 16384
    UNION ALL SELECT xmin, 0 FROM pg_description WHERE objoid >= 16384
    UNION ALL SELECT xmin, 0 FROM pg_extension
    UNION ALL SELECT xmin, 0 FROM pg_namespace WHERE nspname = 'pg_catalog'
) AS changes
WHERE schema NOT IN (SELECT oid FROM pg_namespace WHERE nspname ~ '^pg_(toast_)?temp_')
