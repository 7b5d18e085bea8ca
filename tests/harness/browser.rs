//! Headless Chromium, driven by its DevTools protocol over a pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use base64::Engine;
use serde_json::{Value, json};

pub(crate) struct Browser {
    child: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub(crate) fn open(url: &str) -> Self {
        let script = r#"exec chromium --headless --hide-scrollbars --no-sandbox --disable-gpu --disable-dev-shm-usage --no-proxy-server \
            --disable-background-networking --disable-component-update --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' \
            --remote-debugging-pipe --user-data-dir="$0" 3<&0 4>&1 >/dev/null 2>&1"#;
        let profile = tempfile::tempdir().unwrap();
        let mut child = Command::new("sh")
            .args(["-c", script])
            .arg(profile.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut browser = Self {
            replies: BufReader::new(child.stdout.take().unwrap()),
            child,
            session: None,
            _profile: profile,
        };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        browser.session = Some(
            browser.call(
                "Target.attachToTarget",
                json!({ "targetId": target["targetId"], "flatten": true }),
            )["sessionId"]
                .take(),
        );
        browser.call("Runtime.enable", json!({}));
        browser.call(
            "Emulation.setDeviceMetricsOverride",
            json!({ "width": 1200, "height": 1000, "deviceScaleFactor": 1, "mobile": false }),
        );
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    /// It fails if the page has thrown an exception.
    pub(crate) fn call(&mut self, method: &str, parameters: Value) -> Value {
        let mut request = json!({ "id": 1, "method": method, "params": parameters });
        self.session.iter().for_each(|session| request["sessionId"] = session.clone());
        write!(self.child.stdin.as_ref().unwrap(), "{request}\0").unwrap();
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes).unwrap();
            let mut message: Value = serde_json::from_slice(
                bytes.strip_suffix(b"\0").expect("ops/test installs Chromium"),
            )
            .unwrap();
            assert!(
                message["method"] != "Runtime.exceptionThrown" && message["error"].is_null(),
                "{message}"
            );
            if message["id"] == 1 {
                return message["result"].take();
            }
        }
    }

    pub(crate) fn evaluate(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": expression, "returnByValue": true }))["result"]["value"].take()
    }

    #[track_caller]
    pub(crate) fn await_text(&mut self, text: &str) {
        super::until(&format!("the page says {text:?}"), || {
            self.evaluate("document.body?.innerText")
                .as_str()
                .is_some_and(|shown| shown.contains(text))
        });
    }

    /// Types `text`, in which `\t` is Tab and `\r` is Enter.
    pub(crate) fn press(&mut self, text: &str) {
        for letter in text.chars() {
            let (key, code) = match letter {
                '\t' => ("Tab".into(), 9),
                '\r' => ("Enter".into(), 13),
                _ => (letter.to_string(), 0),
            };
            for kind in ["keyDown", "keyUp"] {
                self.call("Input.dispatchKeyEvent", json!({ "type": kind, "key": key, "text": letter.to_string(), "windowsVirtualKeyCode": code }));
            }
        }
    }

    /// Presses Tab until the focus is on the element with this id or text.
    #[track_caller]
    pub(crate) fn tab_to(&mut self, name: &str) {
        let reached = (0..40).any(|_| {
            self.press("\t");
            self.evaluate(&format!(
                "[document.activeElement.id, document.activeElement.textContent].includes({})",
                json!(name)
            )) == true
        });
        assert!(reached, "the keyboard cannot reach {name}");
    }

    pub(crate) fn screenshot(&mut self, file: &std::path::Path) {
        let image = self.call("Page.captureScreenshot", json!({}));
        std::fs::write(
            file,
            base64::prelude::BASE64_STANDARD.decode(image["data"].as_str().unwrap()).unwrap(),
        )
        .unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // It ends when its pipe closes, which waiting does.
        self.child.wait().unwrap();
    }
}
