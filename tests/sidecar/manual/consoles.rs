//! A `console` block runs against the demo, and must print what it shows, where `…` is anything.

use super::{Page, blocks, pages, shell};
use crate::sidecar::demo;

#[test]
fn consoles_print_what_they_show() {
    let mut commands = 0;
    for Page { text: page, .. } in pages().iter().filter(|page| page.text.contains("```console")) {
        let directory = tempfile::tempdir().unwrap();
        let demo = demo(directory.path());
        let consoles = blocks(page).filter(|(language, _)| *language == "console");
        for exchange in consoles.flat_map(|(_, text)| text[2..].split("\n$ ")) {
            let (line, shown) = exchange.split_once('\n').unwrap();
            let printed = shell(directory.path(), &line.replace("127.0.0.1:7070", &demo.url))
                .env("NEARCOPY_URL", &demo.url)
                .output()
                .unwrap();
            let printed = String::from_utf8([printed.stdout, printed.stderr].concat()).unwrap();
            let rest = shown
                .split('\u{2026}')
                .try_fold(printed.as_str(), |rest, part| Some(rest.split_once(part.trim())?.1));
            assert!(rest.is_some(), "{line}\nprinted\n{printed}");
            commands += 1;
        }
    }
    assert!(commands > 10);
}
