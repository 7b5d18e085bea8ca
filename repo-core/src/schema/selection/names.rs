//! Matching the names and patterns of a selection against tables.

use wildmatch::WildMatch;

/// The schema whose tables go by their bare names: `public`, a MySQL URL's database, or `main`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct DefaultSchema(pub(super) Option<String>);

impl DefaultSchema {
    /// What follows this schema in `name`, if that begins with it.
    fn strip<'a>(&self, name: &'a str) -> Option<&'a str> {
        name.strip_prefix(self.0.as_deref()?)?.strip_prefix('.')
    }

    /// `customers` for `public.customers`, and any other name as it is.
    pub(super) fn bare<'a>(&self, name: &'a str) -> &'a str {
        self.strip(name).unwrap_or(name)
    }

    /// `public.customers` for `customers`.
    pub(super) fn qualified(&self, name: &str) -> String {
        match &self.0 {
            Some(schema) if !name.contains('.') => format!("{schema}.{name}"),
            _ => name.to_owned(),
        }
    }
}

pub(super) fn is_pattern(text: &str) -> bool {
    text.contains(['*', '?'])
}

/// One entry of `include` or `exclude`.
pub(super) struct Entry<'a> {
    pub(super) text: &'a str,
    schema: &'a DefaultSchema,
    whole: WildMatch,
    /// For `public.a*`, what the bare names of that schema must match.
    within_schema: Option<WildMatch>,
}

impl<'a> Entry<'a> {
    pub(super) fn new(text: &'a str, schema: &'a DefaultSchema) -> Self {
        let within_schema = schema.strip(text).map(WildMatch::new);
        Self { text, schema, whole: WildMatch::new(text), within_schema }
    }

    pub(super) fn matches(&self, name: &str) -> bool {
        let is_within = |pattern: &WildMatch| !name.contains('.') && pattern.matches(name);
        self.schema.bare(self.text) == self.schema.bare(name)
            || self.whole.matches(name)
            || self.within_schema.as_ref().is_some_and(is_within)
    }
}

/// All of `include`, or of `exclude`.
pub(super) struct Entries<'a>(pub(super) Vec<Entry<'a>>);

impl<'a> Entries<'a> {
    pub(super) fn new(texts: &'a [String], schema: &'a DefaultSchema) -> Self {
        Self(texts.iter().map(|text| Entry::new(text, schema)).collect())
    }

    pub(super) fn contain(&self, name: &str) -> bool {
        self.0.iter().any(|entry| entry.matches(name))
    }
}
