//! Any bytes, read as a key and as a row. What can be read is written and read again.

#![no_main]

#[allow(dead_code)]
#[path = "../repo-local/src/codec/mod.rs"]
mod codec;

use codec::{key, row};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for values in key::decode(bytes).into_iter().chain(row::decode(bytes, 0).map(|row| row.1)) {
        let mut again = Vec::new();
        row::encode(0, &values, &mut again);
        assert_eq!(row::decode(&again, 0).map(|row| row.1).as_ref(), Some(&values));
        values.iter().for_each(|value| key::put(value, false, &mut again));
    }
});
