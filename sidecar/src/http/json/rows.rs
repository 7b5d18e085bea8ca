//! Rows, pages and lists of results.
//!
//! They are written by hand, since a row keeps its own JSON, which must not be parsed again.

use nearcopy_core::backend::{
    Budget, JsonWriter, Lent, MAX_ANSWER_BYTES, Template, answer_too_large,
};
use nearcopy_core::{Etag, Expanded, Integers, Joined, PageToken, Result, Row, Written};

use super::text::{one_line, to_json};
use crate::service::{Answer, Meter, Page};

pub(crate) fn row(row: &Row, integers: Integers) -> String {
    let mut json = String::new();
    row.write_json(integers, &mut json);
    json
}

pub(crate) fn found(found: &Expanded, integers: Integers) -> Result<String> {
    let mut writer = Writer::new(integers);
    writer.found(found)?;
    Ok(writer.out)
}

/// One line of a stream.
pub(crate) fn line(row: &Expanded, integers: Integers) -> Result<String> {
    Ok(one_line(found(row, integers)?) + "\n")
}

pub(crate) fn page(page: &Page, integers: Integers) -> Result<String> {
    let mut writer = Writer::new(integers);
    writer.page(page)?;
    Ok(writer.out)
}

/// The results of several reads.
pub(crate) fn answers(answers: &[Answer], integers: Integers, with_etags: bool) -> Result<String> {
    let mut writer = Writer::new(integers);
    writer.out += "{\"results\":";
    writer.list(answers, |writer, answer| match answer {
        Answer::Row(row) => writer.optional(row.as_ref().map(|row| &row.found)),
        Answer::Page(page) => writer.page(page),
    })?;

    if with_etags {
        writer.etags(answers.iter().map(|answer| match answer {
            Answer::Row(row) => row.as_ref().map(|row| row.etag),
            Answer::Page(_) => None,
        }))?;
    }
    Ok(writer.out + "}")
}

/// The rows that writes stored, as the list `member`. They are committed, so no size is a reason to fail.
pub(crate) fn written(
    member: &str,
    results: &[Written],
    integers: Integers,
    with_etags: bool,
) -> Result<String> {
    let mut writer = Writer::new(integers);
    writer.out.extend(["{\"", member, "\":"]);
    writer.list(results, |writer, written| {
        match &written.new {
            Some(row) => row.write_json(integers, &mut writer.out),
            None => writer.out += "null",
        }
        Ok(())
    })?;

    if with_etags {
        writer.etags(results.iter().map(|written| written.new.as_ref().map(Row::etag)))?;
    }
    Ok(writer.out + "}")
}

/// A page whose rows are written as they are found.
pub(crate) struct PageWriter<'a> {
    json: JsonWriter,
    has_rows: bool,
    meter: &'a Meter,
    /// How much of the text the meter knows of.
    counted: usize,
}

impl<'a> PageWriter<'a> {
    pub(crate) fn new(integers: Integers, meter: &'a Meter) -> Self {
        let mut json = JsonWriter::new(integers, 8 << 10);
        json.push("{\"rows\":[");
        Self { json, has_rows: false, meter, counted: 0 }
    }

    pub(crate) fn row(&mut self, template: &Template, row: &[Lent<'_>]) -> Result<()> {
        if std::mem::replace(&mut self.has_rows, true) {
            self.json.push(",");
        }
        self.json.row(template.table(), template.columns(), row)?;

        let uncounted = self.json.written() - self.counted;
        if uncounted > Budget::FREE {
            self.counted += uncounted;
            self.meter.add(uncounted)?;
        }
        Ok(())
    }

    pub(crate) fn finish(mut self, next: Option<PageToken>) -> Result<String> {
        // A token has no letter that JSON escapes.
        match next {
            Some(token) => {
                self.json.push("],\"next\":\"");
                self.json.push(&token.to_string());
                self.json.push("\"}");
            }
            None => self.json.push("],\"next\":null}"),
        }
        self.json.finish()
    }
}

struct Writer {
    integers: Integers,
    out: String,
}

impl Writer {
    fn new(integers: Integers) -> Self {
        Self { integers, out: String::with_capacity(512) }
    }

    fn page(&mut self, page: &Page) -> Result<()> {
        self.out.reserve(page.rows.len() * 256);
        self.out += "{\"rows\":";
        self.list(&page.rows, Self::found)?;

        self.out += ",\"next\":";
        self.out += &to_json(&page.next.as_ref().map(ToString::to_string))?;
        if let Some(etags) = &page.etags {
            self.etags(etags.iter().copied().map(Some))?;
        }
        self.out.push('}');
        Ok(())
    }

    fn found(&mut self, found: &Expanded) -> Result<()> {
        // The rows were weighed, but escapes can make their text six times as long.
        if self.out.len() > MAX_ANSWER_BYTES {
            return Err(answer_too_large());
        }
        found.row.write_json(self.integers, &mut self.out);

        // Joined rows are further members of the same object.
        self.out.pop();
        for Joined { name, is_many, rows, .. } in &found.joined {
            self.out.extend([",", &to_json(name)?, ":"]);
            if *is_many { self.list(rows, Self::found)? } else { self.optional(rows.first())? }
        }
        self.out.push('}');
        Ok(())
    }

    fn optional(&mut self, found: Option<&Expanded>) -> Result<()> {
        match found {
            Some(found) => self.found(found)?,
            None => self.out += "null",
        }
        Ok(())
    }

    fn list<T>(&mut self, items: &[T], write: impl Fn(&mut Self, &T) -> Result<()>) -> Result<()> {
        self.out.push('[');
        for (index, item) in items.iter().enumerate() {
            self.out.extend((index > 0).then_some(','));
            write(self, item)?;
        }
        self.out.push(']');
        Ok(())
    }

    /// A further member of the object that is open.
    fn etags(&mut self, etags: impl Iterator<Item = Option<Etag>>) -> Result<()> {
        let texts = Vec::from_iter(etags.map(|etag| etag.map(|etag| etag.to_string())));
        self.out.extend([",\"etags\":", &to_json(&texts)?]);
        Ok(())
    }
}
