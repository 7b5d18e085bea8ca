//! The bytes that a PostgreSQL client sends.

#![no_main]

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    // No message is shorter than its header.
    assert!(nearcopy_wire::fuzz_frames(stream) <= stream.len() / 5);
});
