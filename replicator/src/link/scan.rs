//! Reading all of a master's table: in pages while a census believes them, and else at once.

use futures::TryStreamExt;
use nearcopy_core::{Result, Row, Rows};

use super::census::Census;
use super::pages::Pages;

pub(crate) struct Scan<'a> {
    census: &'a Census<'a>,
    max_bytes: usize,
    way: Way,
}

enum Way {
    Pages(Pages),
    AtOnce(Rows),
    Ended,
}

impl<'a> Scan<'a> {
    pub(crate) async fn begin(census: &'a Census<'a>, max_bytes: usize) -> Result<Self> {
        let Census { link, table, filter, .. } = census;
        let way = match census.objects() {
            true => Way::AtOnce(link.guard(link.source.scan_at_once(table, filter)).await?),
            false => Way::Pages(Pages::new(table, filter.clone(), max_bytes)),
        };
        Ok(Self { census, max_bytes, way })
    }

    /// The next rows, at most `max_rows` of them.
    pub(crate) async fn next(&mut self, max_rows: usize) -> Result<Option<Vec<Row>>> {
        match &mut self.way {
            Way::Pages(pages) => {
                let Some(page) = pages.next(self.census.link, max_rows).await? else {
                    return Ok(None);
                };
                self.census.add(page.len() as u64, pages.has_ended()).await?;
                Ok(Some(page))
            }
            Way::AtOnce(rows) => {
                let mut page = Vec::new();
                let mut weight = 0;
                while page.len() < max_rows && weight <= self.max_bytes {
                    let Some(row) = rows.try_next().await? else {
                        self.way = Way::Ended;
                        break;
                    };
                    weight += row.weight();
                    page.push(row);
                }
                Ok(Some(page))
            }
            Way::Ended => Ok(None),
        }
    }
}
