//! No client can exhaust the sidecar.

mod bodies;
mod neighbours;
mod stalls;

use std::io::Write;
use std::net::TcpStream;

use crate::harness::{Sidecar, peak_memory};

impl Sidecar {
    /// Sends a request, and reads nothing.
    fn begin(&self, line: &str, headers: &str, body: &str) -> TcpStream {
        let mut stream = self.connect();
        let length = body.len();
        let request = format!(
            "{line} HTTP/1.1\r\nConnection: close\r\nContent-Type: application/json\r\n\
             Content-Length: {length}\r\n{headers}\r\n{body}"
        );
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    /// The most memory that it has had, in MiB.
    fn peak(&self) -> u64 {
        peak_memory(self.pid().as_raw_pid()) >> 20
    }
}

/// The bytes of its budget that requests hold.
fn claimed(sidecar: &Sidecar) -> u64 {
    let metrics = sidecar.get("/metrics").text;
    let value =
        metrics.lines().find_map(|line| line.strip_prefix("nearcopy_request_memory_bytes "));
    value.unwrap().parse().unwrap()
}
