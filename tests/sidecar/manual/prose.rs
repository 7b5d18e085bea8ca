//! The commands, requests, settings and links that the text itself mentions.

use std::collections::BTreeSet;

use nearcopy::Config;

use super::{Page, blocks, page, pages};
use crate::harness::{nearcopy, output};
use crate::sidecar::demo;

/// A page without its fenced blocks.
fn prose(page: &str) -> String {
    page.split("```").step_by(2).collect()
}

/// All that stands between backticks, on any page.
fn spans() -> BTreeSet<String> {
    let of_page = |page: Page| {
        Vec::from_iter(
            prose(&page.text).split('`').skip(1).step_by(2).map(|span| span.replace('\n', " ")),
        )
    };
    pages().into_iter().flat_map(of_page).collect()
}

#[test]
fn every_setting_is_described_and_every_snippet_loads() {
    let described = page("docs/configuration.md");
    for key in Config::KEYS {
        assert!(described.contains(&format!("`{key}`")), "{key}");
    }
    for Page { text, .. } in pages() {
        for (_, text) in blocks(&text).filter(|(language, _)| *language == "toml") {
            Config::parse(text).unwrap();
        }
    }
}

#[test]
fn every_command_that_is_mentioned_exists() {
    let directory = tempfile::tempdir().unwrap();
    let spans = spans();
    let commands = spans.iter().filter_map(|span| span.strip_prefix("nearcopy "));
    let commands = Vec::from_iter(commands.filter(|words| words.starts_with(char::is_alphabetic)));
    assert!(commands.len() > 5);
    for words in commands {
        // An unknown command or flag fails before the request for help is read.
        output(nearcopy(directory.path()).args(words.split_whitespace()).arg("--help"));
    }
}

#[test]
fn every_request_that_is_mentioned_is_answered_and_every_route_and_code_is_mentioned() {
    let directory = tempfile::tempdir().unwrap();
    let demo = demo(directory.path());
    let mut requests = BTreeSet::new();
    for span in spans() {
        let Some((method, path)) = span.split_once(' ') else { continue };
        if !["GET", "POST", "PUT", "PATCH", "DELETE"].contains(&method) {
            continue;
        }
        let path = path.replace('\u{2026}', "/v1/tables/{table}").replace("{t}", "{table}");
        let url = path.replace("{table}", "purchase").replace("{key}", "1").replace("{id}", "1");
        let mut reply = demo.open(method, &url, &[], b"").unwrap();
        if !reply.status().is_success() {
            let problem = reply.body_mut().read_to_string().unwrap();
            let has_route =
                !problem.contains("no such path") && !problem.contains("this path takes");
            assert!(has_route && problem.contains("detail"), "{span}: {problem}");
        }
        requests.insert((method.to_lowercase(), path));
    }

    let openapi = demo.get("/openapi.json").json;
    for (path, methods) in openapi["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            assert!(requests.contains(&(method.clone(), path.clone())), "{method} {path}");
        }
    }
    let http = page("docs/http.md");
    let codes = &openapi["components"]["schemas"]["Problem"]["properties"]["code"]["enum"];
    for code in codes.as_array().unwrap().iter().map(|code| code.as_str().unwrap()) {
        let row = http.lines().find(|line| line.contains(&format!(" | `{code}` | ")));
        let advice = row.and_then(|row| row.split('|').nth(4)).unwrap_or_default();
        assert!(!advice.trim().is_empty(), "{code}");
    }
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        let kept = |letter: &char| letter.is_alphanumeric() || [' ', '-', '_'].contains(letter);
        String::from_iter(heading.chars().filter(kept)).trim().replace(' ', "-").to_lowercase()
    };
    for Page { file, text } in pages() {
        for link in prose(&text).split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (path, place) = link.split_once('#').unwrap_or((link, ""));
            let target = if path.is_empty() { file.clone() } else { file.with_file_name(path) };
            assert!(target.exists() || link.contains("://"), "{}: {link}", file.display());

            if !place.is_empty() && !link.contains("://") {
                let text = prose(&std::fs::read_to_string(target).unwrap());
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                assert!(headings.any(|line| anchor(line) == place), "{}: {link}", file.display());
            }
        }
    }
}
