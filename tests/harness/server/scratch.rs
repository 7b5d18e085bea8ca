//! A directory for a server's files that never outlives the tests.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

pub(super) struct Scratch {
    pub(super) path: PathBuf,
    /// Ends the process group named in the file `pid`, and removes the directory, when its input
    /// closes. So it does that when this process ends, however that happens.
    janitor: Child,
}

impl Scratch {
    pub(super) fn new() -> Self {
        let path = tempfile::Builder::new().prefix("nearcopy-server").tempdir().unwrap().keep();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o777)).unwrap();

        let script = r#"read _; [ -s "$0/pid" ] && kill -9 "-$(cat "$0/pid")"; rm -rf "$0""#;
        let janitor = Command::new("sh")
            .args(["-c", script])
            .arg(&path)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn();
        Self { path, janitor: janitor.unwrap() }
    }

    pub(super) fn clear_away(&mut self) {
        self.janitor.wait().unwrap();
    }
}
