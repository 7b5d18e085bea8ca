//! A subscriber to the change stream.

use std::io::{BufRead, BufReader, Lines};

use serde_json::Value;

use super::Sidecar;

pub(crate) struct Events(Lines<BufReader<ureq::BodyReader<'static>>>);

impl Events {
    pub(crate) fn open(sidecar: &Sidecar, path: &str, headers: &[(&str, &str)]) -> Self {
        let response = sidecar.open("GET", path, headers, b"").unwrap();
        assert_eq!(response.status(), 200);
        Self(BufReader::new(response.into_body().into_reader()).lines())
    }

    /// Waits for the next event: its id, name and data.
    pub(crate) fn take(&mut self) -> (String, String, Value) {
        let mut field = |name: &str| {
            self.0.find_map(|line| Some(line.unwrap().strip_prefix(name)?.to_owned())).unwrap()
        };
        (field("id: "), field("event: "), serde_json::from_str(&field("data: ")).unwrap())
    }
}
