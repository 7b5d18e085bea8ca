//! Other programs, which end when they are dropped.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

pub(crate) struct Process {
    child: Child,
    ending: Signal,
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Result<Self> {
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let child = child.with_context(|| format!("cannot start {command:?}"))?;
        Ok(Self { child, ending: Signal::INT })
    }

    pub(crate) fn ended_by(mut self, signal: Signal) -> Self {
        self.ending = signal;
        self
    }

    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// How long its threads, and those of its children, have run. Those that have ended do not count.
    pub(crate) fn cpu_seconds(&self) -> Result<f64> {
        let id = self.child.id().to_string();
        let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children"))?;

        let mut nanoseconds = 0.0;
        for process in children.split_whitespace().chain([id.as_str()]) {
            for thread in std::fs::read_dir(format!("/proc/{process}/task"))? {
                nanoseconds +=
                    number_after(&std::fs::read_to_string(thread?.path().join("schedstat"))?, "")?;
            }
        }
        Ok(nanoseconds / 1e9)
    }

    pub(crate) fn peak_megabytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        Ok(number_after(&status, "VmHWM:")? * 1024.0 / 1e6)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if kill_process(Pid::from_child(&self.child), self.ending).is_ok() {
            drop(self.child.wait());
        }
    }
}

/// What a command prints. It must succeed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

pub(crate) fn number_after(text: &str, label: &str) -> Result<f64> {
    let rest = text.split_once(label).with_context(|| format!("no {label} in {text}"))?.1;
    Ok(rest.trim_start().split([' ', '"', '\n']).next().unwrap_or_default().parse()?)
}

pub(crate) fn free_port() -> Result<u16> {
    Ok(std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

pub(crate) async fn until(mut condition: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !condition().await? {
        ensure!(began.elapsed() < Duration::from_secs(900), "gave up waiting");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
