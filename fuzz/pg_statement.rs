//! The text of a statement.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    // Only a quoted name can bring a string's quote into the list of statements.
    let listed = nearcopy_wire::fuzz_statement(text);
    assert!(!listed.contains('\'') || text.contains('"'));
});
