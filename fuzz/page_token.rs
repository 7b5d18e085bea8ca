//! Any text as a page token, and as the values inside one.

#![no_main]

mod catalog;

use nearcopy_core::{Input, Query};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let table = catalog::CATALOG.table("t").unwrap();
    for column in &table.columns {
        let query = Query::new("t").order_by([&column.name]).after(text.to_owned().into());
        drop(query.resolve(&catalog::CATALOG));
        drop(column.parse(&Input::Json(text.into())));
    }
});
