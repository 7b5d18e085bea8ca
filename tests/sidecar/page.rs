//! The status page. Screenshots are left in `target/tmp`.

use std::path::Path;

use rustix::process::Signal;
use serde_json::json;

use super::{QUIET, demo, music};
use crate::harness::{Browser, Kind, Master, Sidecar, until};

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
    // The resync before it may still be shown as running, with buttons of its own.
    browser.await_text(&format!("{}: resync all tables", slow.json["id"]));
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
    let answer = "['rows', 'plan'].map((id) => document.getElementById(id).textContent).join('')";
    assert_eq!(browser.evaluate(answer), "");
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

#[test]
#[ignore = "needs Chromium"]
fn drift_stays_in_sight_among_400_tables_on_a_phone() {
    let name =
        |number| format!("a_table_with_a_name_that_is_wider_than_any_phone_can_show_{number:03}");
    let create = |number| format!("CREATE TABLE {} (id integer PRIMARY KEY, v);", name(number));
    let tables = String::from_iter((0..400).map(create));
    let last = name(399);
    let master =
        Master::new(Kind::Sqlite, &format!("{tables} INSERT INTO {last} VALUES (41, 1), (42, 1)"));
    let sidecar = Sidecar::ready(&master, QUIET);
    let resync = |mut options: serde_json::Value| {
        options["wait"] = true.into();
        let job = sidecar.post("/v1/resyncs", options);
        assert_eq!(job.expect(200)["state"], "done");
        job.json["id"].clone()
    };
    until("no resync is due", || {
        sidecar.drift() == Some(0) && !sidecar.get("/v1/resyncs").text.contains("running")
    });

    master.sql(&format!("UPDATE {last} SET v = 2"));
    resync(json!({ "dry_run": true, "tables": [last] }));
    resync(json!({ "dry_run": true, "tables": [name(0)] }));
    let repair = resync(json!({ "tables": [last], "filter": "id = ?", "params": [41] }));

    let mut browser = Browser::open(&sidecar.url);
    let phone = json!({ "width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": true });
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    browser.await_text("found drift in 1 of the rows");
    assert_eq!(browser.evaluate("verdict.className"), "bad");
    let listed = |body: &str| {
        format!("[...{body}.rows].map((row) => [...row.cells].map((cell) => cell.textContent))")
    };
    assert_eq!(
        browser.evaluate(&listed("drifted")),
        json!([
            [last, "(42)", "different", "v", "not yet"],
            [last, "(41)", "different", "v", format!("by resync {repair}")],
        ])
    );
    assert_eq!(browser.evaluate(&listed("tables"))[0][0], last);

    let overflows = "[document.documentElement, ...document.querySelectorAll('.scroll')]
        .filter((box) => box.scrollWidth > Math.min(box.clientWidth, 360)).map((box) => box.innerText.slice(0, 40))";
    browser.screenshot(&Path::new(env!("CARGO_TARGET_TMPDIR")).join("status-phone.png"));
    assert_eq!(browser.evaluate(overflows), json!([]));

    browser.tab_to("find");
    browser.press("_12");
    browser.await_text("10 of 400 tables");
    resync(json!({ "tables": [last] }));
    browser.await_text("The copy equalled the master");
}
