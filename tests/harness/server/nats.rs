//! NATS servers with JetStream: one alone, or a cluster.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal};

use super::scratch::Scratch;
use crate::harness::until;

pub(crate) struct Nats {
    pub(crate) name: String,
    pub(crate) port: u16,
    pub(crate) directory: PathBuf,
    process: Mutex<Option<Child>>,
    scratch: Scratch,
}

/// It is below those that the system gives out, one of which a connection might take while the
/// server is stopped.
fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next = || 20_000 + (std::process::id() * 101 + NEXT.fetch_add(1, Relaxed)) % 10_000;
    let mut ports = std::iter::repeat_with(|| u16::try_from(next()).unwrap());
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

/// `NEARCOPY_NATS_SERVER` names another than the distribution's, which only root has on its path.
fn program() -> PathBuf {
    let own = std::env::var_os("NEARCOPY_NATS_SERVER").map(PathBuf::from);
    let debians = Some(PathBuf::from("/usr/sbin/nats-server")).filter(|path| path.exists());
    own.or(debians).unwrap_or_else(|| "nats-server".into())
}

impl Nats {
    /// `settings` are added to its file.
    pub(crate) fn new(settings: &str) -> Self {
        let nats = Self::stopped("alone");
        nats.configure(settings, "");
        nats.start();
        nats
    }

    pub(crate) fn cluster(settings: &str) -> [Self; 3] {
        let servers = ["a", "b", "c"].map(Self::stopped);
        let ports = [(); 3].map(|()| free_port());
        let routes = ports.map(|port| format!("nats://127.0.0.1:{port}")).join(", ");
        for (server, port) in servers.iter().zip(ports) {
            let cluster = format!("name: test, listen: 127.0.0.1:{port}, routes: [{routes}]");
            server.configure(&format!("{settings}\ncluster {{ {cluster} }}"), "");
            server.start();
        }
        servers
    }

    fn stopped(name: &str) -> Self {
        let scratch = Scratch::new();
        let directory = scratch.path.clone();
        Self { name: name.into(), port: free_port(), directory, process: Mutex::default(), scratch }
    }

    /// They count from its next start. `limits` are JetStream's.
    pub(crate) fn configure(&self, settings: &str, limits: &str) {
        let Self { name, port, .. } = self;
        let jetstream = format!("jetstream {{\nstore_dir: {:?}\n{limits}\n}}", self.store());
        let text =
            format!("server_name: {name}\nlisten: 127.0.0.1:{port}\n{jetstream}\n{settings}\n");
        std::fs::write(self.directory.join("nats.conf"), text).unwrap();
    }

    pub(crate) fn store(&self) -> PathBuf {
        self.directory.join("store")
    }

    pub(crate) fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub(crate) fn start(&self) {
        let log = self.directory.join("log");
        let mut child = Command::new(program())
            .args(["-c", "nats.conf"])
            .current_dir(&self.directory)
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(&log).unwrap())
            .process_group(0)
            .spawn()
            .expect("ops/test installs nats-server");
        std::fs::write(self.directory.join("pid"), child.id().to_string()).unwrap();

        until("the broker greets", || {
            assert!(
                child.try_wait().unwrap().is_none(),
                "{}",
                std::fs::read_to_string(&log).unwrap()
            );
            TcpStream::connect(("127.0.0.1", self.port)).is_ok_and(|mut stream| {
                stream.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
                stream.read_exact(&mut [0; 4]).is_ok()
            })
        });
        *self.process.lock() = Some(child);
    }

    pub(crate) fn signal(&self, signal: Signal) {
        let pid = Pid::from_child(self.process.lock().as_ref().unwrap());
        rustix::process::kill_process(pid, signal).unwrap();
    }

    /// With `INT` it stops cleanly.
    pub(crate) fn stop(&self, signal: Signal) {
        self.signal(signal);
        self.process.lock().take().unwrap().wait().unwrap();
        std::fs::write(self.directory.join("pid"), "").unwrap();
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        self.scratch.clear_away();
        self.process.lock().iter_mut().for_each(|child| drop(child.wait()));
    }
}
