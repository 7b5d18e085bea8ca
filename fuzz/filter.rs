//! A filter on the first line, and its parameters on the others.

#![no_main]

mod catalog;

use nearcopy_core::{Input, Query};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut lines = text.lines();
    let query = Query::parse("t", lines.next().unwrap_or_default());
    let parameters = lines.map(|line| Input::Text(line.into()));
    drop(query.and_then(|query| query.bind(parameters)?.resolve(&catalog::CATALOG)));
});
