//! The real binary, and an HTTP client for it.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal};
use serde_json::{Value, json};

use super::{Master, until};

/// The binary, in `directory`, with none of the caller's settings.
pub(crate) fn nearcopy(directory: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_nearcopy"));
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("NEARCOPY_")) {
        command.env_remove(name);
    }
    command.current_dir(directory);
    command
}

fn write_config(directory: &Path, url: &str, config: &str) {
    let text = format!("master = {}\n{config}", json!(url));
    std::fs::write(directory.join("nearcopy.toml"), text).unwrap();
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) text: String,
    pub(crate) json: Value,
    headers: ureq::http::HeaderMap,
}

impl Reply {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// The body, which must come with this status.
    #[track_caller]
    pub(crate) fn expect(&self, status: u16) -> &Value {
        assert_eq!(self.status, status, "{}", self.text);
        &self.json
    }

    #[track_caller]
    pub(crate) fn refused(&self, status: u16, code: &str) -> &str {
        assert_eq!(self.expect(status)["code"], code, "{}", self.text);
        self.json["detail"].as_str().unwrap()
    }
}

pub(crate) struct Sidecar {
    pub(crate) url: String,
    pub(crate) directory: PathBuf,
    command: Command,
    child: Child,
    log: Arc<Mutex<String>>,
    agent: ureq::Agent,
    pub(crate) token: Option<String>,
}

impl Sidecar {
    /// A sidecar of `master` that is ready. `config` is the text of its file.
    pub(crate) fn ready(master: &Master, config: &str) -> Self {
        let sidecar = Self::at(master, &master.url, config);
        sidecar.await_ready();
        sidecar
    }

    /// One that reaches `master` by `url`, and may not be ready.
    pub(crate) fn at(master: &Master, url: &str, config: &str) -> Self {
        let directory = tempfile::tempdir_in(master.directory.path()).unwrap().keep();
        write_config(&directory, url, config);
        let mut command = nearcopy(&directory);
        command.arg("serve").args(if config.contains("listen =") {
            &[][..]
        } else {
            &["--listen", "127.0.0.1:0"]
        });
        Self::spawn(command, directory)
    }

    pub(crate) fn spawn(mut command: Command, directory: PathBuf) -> Self {
        let log = Arc::default();
        let (child, url) = launch(command.stdout(Stdio::piped()).stderr(Stdio::piped()), &log);
        let agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(super::PATIENCE))
            .build()
            .into();
        Self { url, directory, command, child, log, agent, token: None }
    }

    pub(crate) fn await_ready(&self) {
        until("the sidecar is ready", || self.get("/readyz").status == 200);
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Ends it, and returns its exit code.
    pub(crate) fn stop(&mut self, signal: Signal) -> Option<i32> {
        rustix::process::kill_process(self.pid(), signal).unwrap();
        self.child.wait().unwrap().code()
    }

    /// Starts it again after a stop, with a new log and on a new port.
    pub(crate) fn start(&mut self) {
        self.log = Arc::default();
        (self.child, self.url) = launch(&mut self.command, &self.log);
    }

    /// Stops it cleanly, and starts it again with the file that [`Sidecar::at`] would write.
    pub(crate) fn restart_with(&mut self, url: &str, config: &str) {
        assert_eq!(self.stop(Signal::TERM), Some(0));
        write_config(&self.directory, url, config);
        self.start();
    }

    pub(crate) fn log(&self) -> String {
        self.log.lock().clone()
    }

    /// A connection, for a test that speaks HTTP itself.
    pub(crate) fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.url.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(super::PATIENCE)).unwrap();
        stream
    }

    pub(crate) fn open(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<ureq::http::Response<ureq::Body>, ureq::Error> {
        let mut request =
            ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let token = self.token.as_ref().map(|token| format!("Bearer {token}"));
        let defaults =
            [("content-type", Some("application/json")), ("authorization", token.as_deref())];
        let defaults =
            defaults.into_iter().filter(|(name, _)| headers.iter().all(|(given, _)| given != name));
        for (name, value) in
            defaults.filter_map(|(name, value)| Some((name, value?))).chain(headers.iter().copied())
        {
            request = request.header(name, value);
        }
        self.agent.run(request.body(body).unwrap())
    }

    pub(crate) fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Result<Reply, ureq::Error> {
        let (head, mut body) = self.open(method, path, headers, body.as_ref())?.into_parts();
        let text = body.with_config().limit(1 << 30).read_to_string()?;
        Ok(Reply {
            status: head.status.as_u16(),
            json: serde_json::from_str(&text).unwrap_or_default(),
            text,
            headers: head.headers,
        })
    }

    #[track_caller]
    pub(crate) fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Reply {
        self.try_send(method, path, headers, body).unwrap()
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Reply {
        self.send("GET", path, &[], "")
    }

    #[track_caller]
    pub(crate) fn post(&self, path: &str, body: Value) -> Reply {
        self.send("POST", path, &[], body.to_string())
    }

    #[track_caller]
    pub(crate) fn patch(&self, path: &str, body: Value) -> Reply {
        self.send("PATCH", path, &[], body.to_string())
    }

    /// The row at `table/key`, or the problem.
    #[track_caller]
    pub(crate) fn row(&self, table: &str, key: impl std::fmt::Display) -> Value {
        self.get(&format!("/v1/tables/{table}/rows/{key}")).json
    }

    #[track_caller]
    pub(crate) fn count(&self, table: &str) -> Value {
        self.post(&format!("/v1/tables/{table}/count"), json!({})).json["count"].clone()
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        self.get("/v1/status").expect(200).clone()
    }

    #[track_caller]
    pub(crate) fn table_status(&self, name: &str) -> Value {
        self.status()["tables"]
            .as_array()
            .unwrap()
            .iter()
            .find(|table| table["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    /// How many rows differ from the master's, by a full comparison that repairs nothing.
    #[track_caller]
    pub(crate) fn drift(&self) -> Option<u64> {
        let job =
            self.post("/v1/resyncs", json!({ "dry_run": true, "full": true, "wait": true })).json;
        (job["state"] == "done").then(|| {
            ["inserted", "updated", "deleted"]
                .iter()
                .map(|count| job[count].as_u64().unwrap())
                .sum()
        })
    }

    /// Runs a command against it, and returns the exit code and all that was printed.
    pub(crate) fn cli(&self, arguments: &[&str]) -> (i32, String) {
        let output = nearcopy(&self.directory)
            .args(arguments)
            .env("NEARCOPY_URL", &self.url)
            .output()
            .unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    }
}

fn launch(command: &mut Command, log: &Arc<Mutex<String>>) -> (Child, String) {
    let mut child = command.spawn().unwrap();
    let pipes: [Box<dyn std::io::Read + Send>; 2] =
        [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
    for pipe in pipes {
        let log = log.clone();
        std::thread::spawn(move || {
            BufReader::new(pipe)
                .lines()
                .map_while(Result::ok)
                .for_each(|line| *log.lock() += &(line + "\n"))
        });
    }
    until("the sidecar listens", || {
        assert!(child.try_wait().unwrap().is_none(), "it ended: {}", log.lock());
        log.lock().contains("listening on ")
    });
    let url = log
        .lock()
        .split("listening on ")
        .nth(1)
        .unwrap()
        .split(['\n', '"'])
        .next()
        .unwrap()
        .to_owned();
    (child, url)
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        drop((self.child.kill(), self.child.wait()));
        if std::thread::panicking() {
            eprintln!("The sidecar's log:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
