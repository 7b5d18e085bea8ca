SELECT /* nearcopy */ pg_catalog.json_build_object(
    'current_user', current_user,
    'search_path', pg_catalog.current_setting('search_path'),
    'temporary', CASE WHEN pg_catalog.pg_my_temp_schema() OPERATOR(pg_catalog.=) '0' THEN '{}' ELSE ARRAY(
        SELECT relname FROM pg_catalog.pg_class WHERE relnamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema()
        UNION SELECT typname FROM pg_catalog.pg_type WHERE typnamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema()) END,
    'client_encoding', pg_catalog.current_setting('client_encoding'),
    'date_style', pg_catalog.current_setting('DateStyle'),
    'time_zone', pg_catalog.current_setting('TimeZone'),
    'interval_style', pg_catalog.current_setting('IntervalStyle'),
    'extra_float_digits', pg_catalog.current_setting('extra_float_digits'),
    'bytea_output', pg_catalog.current_setting('bytea_output'),
    'lc_monetary', pg_catalog.current_setting('lc_monetary'),
    'default_transaction_isolation', pg_catalog.current_setting('default_transaction_isolation'),
    'idle_in_transaction_session_timeout', pg_catalog.current_setting('idle_in_transaction_session_timeout'),
    'idle_session_timeout', pg_catalog.current_setting('idle_session_timeout', true),
    'standard_conforming_strings', pg_catalog.current_setting('standard_conforming_strings'),
    'transform_null_equals', pg_catalog.current_setting('transform_null_equals'),
    'array_nulls', pg_catalog.current_setting('array_nulls'),
    'route', pg_catalog.current_setting('nearcopy.route', true))
