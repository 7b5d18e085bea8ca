//! The status page. Screenshots are left in `target/tmp`.

use std::path::Path;

use rustix::process::Signal;
use serde_json::json;

use super::{demo, music};
use crate::harness::{Browser, until};

#[test]
#[ignore = "needs Chromium"]
fn the_page_works_with_a_token_and_by_keyboard() {
    let (master, mut sidecar) = music("token = 'secret'");
    sidecar.token = Some("secret".into());
    master.sql("UPDATE album SET title = '<img src=x>' WHERE id = 1; UPDATE artist SET plays = 9007199254740993");
    let mut browser = Browser::open(&sidecar.url);
    browser.await_text("Sign in");
    browser.press("secre\r");
    browser.await_text("not valid");
    browser.press("t\r");
    browser.await_text("The copy equalled the master");

    browser.tab_to("Verify");
    browser.press("\r");
    browser.await_text("found drift in 3 of the rows");
    browser.press("\t\r");
    browser.await_text("The copy equalled the master");

    let slow = sidecar.post("/v1/resyncs", json!({ "speed": 1e-9 }));
    browser.await_text("Slower");
    browser.tab_to("Slower");
    browser.press("\r");
    until("it is slower", || sidecar.get(slow.header("location").unwrap()).json["speed"] == 5e-10);
    browser.tab_to("Cancel");
    browser.press("\r");
    browser.await_text("cancelled");

    browser.tab_to("filter");
    browser.press("artist.name = ?\tAda\r");
    browser.await_text("<img src=x>");
    browser.await_text("index scan artist (name)");
    browser.tab_to("browse-table");
    browser.press("ar\tnonsense = ?\t1\r");
    browser.await_text("there is no column");
    browser.tab_to("filter");
    browser.press("id > ?\t0\r");
    browser.await_text("9007199254740993");

    sidecar.stop(Signal::TERM);
    browser.await_text("does not answer");
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_draws_charts_in_light_and_dark() {
    let directory = tempfile::tempdir().unwrap();
    let demo = demo(directory.path());
    let (mut browser, mut reads) = (Browser::open(&demo.url), 0);
    until("the charts have points", || {
        reads += 1;
        demo.row("purchase", reads * reads % 89 + 1);
        if reads == 100 {
            assert_eq!(
                [&["demo", "--backdoor"][..], &["resync"]].map(|command| demo.cli(command).0),
                [0, 0]
            );
        }
        browser.evaluate("document.querySelector('#reads polyline')?.points.length > 8") == true
            && reads > 100
    });
    assert_eq!(
        browser.evaluate("parseFloat(document.querySelector('#reads figcaption').textContent) > 0"),
        true
    );
    browser.tab_to("browse-table");
    browser.press("pu\tcustomer.city = ?\tOslo\t-placed\r");
    browser.await_text("Next page");
    let backgrounds = ["light", "dark"].map(|scheme| {
        browser.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        browser.screenshot(
            &Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("status-{scheme}.png")),
        );
        browser.evaluate("getComputedStyle(document.body).backgroundColor")
    });
    assert_ne!(backgrounds[0], backgrounds[1]);
}
