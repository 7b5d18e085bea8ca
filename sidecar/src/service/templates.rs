//! Queries as callers spell them, and the template that is prepared once for each spelling.

use std::collections::HashMap;
use std::sync::Arc;

use nearcopy_core::backend::Template;
use nearcopy_core::{Catalog, Filter, Input, PageToken, Query, Result};
use parking_lot::RwLock;

/// The texts of all kept templates have at most this many bytes, which bounds the templates too.
const MAX_BYTES: usize = 256 << 10;
/// A longer text is not worth the room.
const MAX_TEXT: usize = 4 << 10;
/// What a template counts for besides its text.
const OVERHEAD: usize = 64;

/// All of a query but its values.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct QueryText {
    pub(crate) table: String,
    pub(crate) filter: Option<String>,
    pub(crate) order: Vec<String>,
    pub(crate) select: Option<Vec<String>>,
}

/// A query as a caller gives it.
#[derive(Default)]
pub(crate) struct QueryRequest {
    pub(crate) text: QueryText,
    pub(crate) parameters: Vec<Input>,
    pub(crate) after: Option<PageToken>,
    pub(crate) offset: u64,
    pub(crate) limit: Option<u64>,
}

impl QueryText {
    /// The query for whole rows.
    fn parse(&self, parameters: Vec<Input>) -> Result<Query> {
        let query = Query::new(&self.table).order_by(&self.order);
        let Some(filter) = &self.filter else { return Ok(query) };
        Ok(query.and(Filter::parse(filter)?.bind(parameters)?))
    }

    fn prepare(&self, catalog: Arc<Catalog>) -> Result<Option<Template>> {
        let whole = self.parse(Vec::new())?;
        let selected = self.select.as_ref().map(|names| whole.select(names));
        Template::new(selected.as_ref().unwrap_or(&whole), catalog)
    }

    fn len(&self) -> usize {
        let names = self.order.iter().chain(self.select.iter().flatten());
        names.chain(&self.filter).chain([&self.table]).map(|part| part.len() + 1).sum()
    }
}

impl QueryRequest {
    /// The query, without its limit and its selection.
    pub(super) fn parse(&mut self) -> Result<Query> {
        let query = self.text.parse(std::mem::take(&mut self.parameters))?.offset(self.offset);
        Ok(self.after.take().into_iter().fold(query, |query, token| query.after(token)))
    }
}

/// When it is full, or the catalog changes, it starts again: a template takes microseconds to make.
#[derive(Default)]
pub(super) struct Templates(RwLock<Kept>);

#[derive(Default)]
struct Kept {
    catalog: Arc<Catalog>,
    /// With `None` for a query that has no template.
    templates: HashMap<QueryText, Option<Arc<Template>>>,
    bytes: usize,
}

impl Templates {
    /// There is none for a query that is wrong either. Running it the long way tells why.
    pub(super) fn get(&self, text: &QueryText, catalog: Arc<Catalog>) -> Option<Arc<Template>> {
        let kept = self.0.read();
        if Arc::ptr_eq(&kept.catalog, &catalog)
            && let Some(template) = kept.templates.get(text)
        {
            return template.clone();
        }
        drop(kept);

        let template = text.prepare(catalog.clone()).ok()?.map(Arc::new);
        if text.len() > MAX_TEXT {
            return template;
        }

        // Without `select`, a template still lists each column.
        let columns = template.as_ref().map_or(0, |template| template.columns().len());
        let mut kept = self.0.write();
        if !Arc::ptr_eq(&kept.catalog, &catalog) || kept.bytes > MAX_BYTES {
            *kept = Kept { catalog, ..Kept::default() };
        }
        kept.bytes += text.len() + columns + OVERHEAD;
        kept.templates.insert(text.clone(), template.clone());
        template
    }
}

#[cfg(test)]
mod tests {
    use nearcopy_core::{Column, Table, Type};

    use super::*;

    fn catalog() -> Arc<Catalog> {
        let table = Table::builder("t").column(Column::new("id", Type::Int)).key(["id"]);
        Arc::new(Catalog::new([table.build().unwrap()], Default::default()))
    }

    fn text(spaces: usize) -> QueryText {
        let filter = Some(format!("id ={}?", " ".repeat(spaces)));
        QueryText { table: "t".into(), filter, ..QueryText::default() }
    }

    #[test]
    fn a_template_is_made_once_for_each_catalog() {
        let templates = Templates::default();
        let (old, new) = (catalog(), catalog());
        let first = templates.get(&text(1), old.clone()).unwrap();
        assert!(Arc::ptr_eq(&first, &templates.get(&text(1), old).unwrap()));
        assert!(templates.get(&text(1), new.clone()).unwrap().is_for(&new));
    }

    #[test]
    fn endless_shapes_take_bounded_memory() {
        let templates = Templates::default();
        let catalog = catalog();
        for spaces in (0..3 * MAX_TEXT).step_by(7) {
            assert!(templates.get(&text(spaces), catalog.clone()).is_some());
            let kept: usize = templates.0.read().templates.keys().map(QueryText::len).sum();
            assert!(kept <= MAX_BYTES + MAX_TEXT);
        }
    }
}
