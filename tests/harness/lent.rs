//! Reading as a front does: by a template, with the rows lent to an encoder.

use nearcopy::backend::{JsonWriter, Lent, Pager, Template, Window};
use nearcopy::{Integers, Query, Repository};

/// The JSON of the first two pages of `query`, as they are lent to an encoder. A query that has no
/// template, or a repository that takes none, has none.
pub(crate) async fn lent_pages(
    query: &Query,
    repository: &dyn Repository,
    size: u64,
) -> Option<Vec<String>> {
    let template = Template::new(query, repository.catalog()).unwrap()?;
    let mut rows = Vec::new();
    let mut after = None;
    for _ in 0..2 {
        let window = Window { limit: Some(size + 1), offset: 0, after: after.as_ref() };
        let bound = template.bind(&[], window).unwrap();
        let mut pager = Pager::new(&bound, usize::MAX, |template: &Template, row: &[Lent<'_>]| {
            let mut json = JsonWriter::new(Integers::Numbers, 0);
            json.row(template.table(), template.columns(), row)?;
            json.finish().map(|json| rows.push(json))
        });
        repository.read_into(&bound, &mut pager).await.unwrap().then_some(())?;

        let Some(next) = pager.finish() else { break };
        after = Some(next);
    }
    Some(rows)
}
