//! Ways in for fuzzers, to the code that reads what clients send.

use crate::protocol::request::{Arguments, Bind, Execute, Format, Parse, Target};
use crate::protocol::{Framer, Opening};
use crate::sql::{Escapes, Outline, Scanned, masked, syntax};
use crate::types::{Style, Type};

/// Reads `stream` as messages of each kind, and their values as each type. Returns how many there are.
pub fn fuzz_frames(stream: &[u8]) -> usize {
    drop(Opening::read(stream));

    let style = Style::of_the_copy();
    let mut framer = Framer::of(stream);
    let mut frames = 0;
    while let Ok(Some(frame)) = framer.next_frame() {
        let body = frame.body();
        drop((Parse::read(body), Target::read(body), Execute::read(body), framer.next_piece()));

        let arguments = Bind::read(body).and_then(|bind| Arguments::read(bind.arguments));
        for bytes in arguments.into_iter().flat_map(|arguments| arguments.values).flatten() {
            for ty in (0..4000).filter_map(Type::with_oid) {
                for format in [Format::Text, Format::Binary] {
                    let written = |value| ty.put(&value, format, &style, &mut Vec::new());
                    drop(ty.read(bytes, format, &style).and_then(written));
                }
            }
        }
        frames += 1;
    }
    frames
}

/// Scans, classifies and parses `text`. Returns it as it would be listed.
pub fn fuzz_statement(text: &str) -> String {
    drop(Outline::new(&Scanned::new(text, Escapes::Backslash)));

    let scanned = Scanned::new(text, Escapes::Standard);
    scanned.literals().iter().for_each(|literal| drop(literal.value(text)));
    drop((Outline::new(&scanned), syntax::parse(&scanned)));
    masked(&scanned)
}
