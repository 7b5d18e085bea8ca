//! A relay that puts a PostgreSQL server at a distance. It runs on threads, since tokio's timers
//! count whole milliseconds.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nearcopy::sqlx::{Connection, PgConnection};

use crate::postgres::url_at;
use crate::report::percentile;

/// A relay is ready once this many measurements in a row are within this share of its aim.
const AGREEING_MEASUREMENTS: usize = 3;
const TOLERANCE: f64 = 0.1;
const MAX_MEASUREMENTS: usize = 100;

/// It listens until the process ends.
pub(super) struct Relay {
    pub(super) port: u16,
    /// The median microseconds of a round trip through it, when it is otherwise idle.
    pub(super) round_trip: f64,
}

impl Relay {
    /// One that makes a round trip to the server at `target` take about `micros`.
    pub(super) async fn start(target: u16, micros: f64) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let port = listener.local_addr()?.port();
        let delay = Arc::new(AtomicU64::new(micros as u64 / 2));
        let shared = delay.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                // The client finds its connection closed.
                drop(connect(client, target, &shared));
            }
        });

        // Sleeps overrun and threads take time to wake, which is taken off the delay.
        let mut agreeing = 0;
        for _ in 0..MAX_MEASUREMENTS {
            let round_trip = round_trip(port).await?;
            let excess = round_trip - micros;
            if excess.abs() > TOLERANCE * micros {
                agreeing = 0;
                delay.store((delay.load(Relaxed) as f64 - excess / 2.0) as u64, Relaxed);
            } else if agreeing + 1 < AGREEING_MEASUREMENTS {
                agreeing += 1;
            } else {
                return Ok(Self { port, round_trip });
            }
        }
        bail!("the machine is too busy to keep a round trip at {micros} µs")
    }
}

/// The median microseconds that the server at `port` takes to answer a message that asks no work.
pub(super) async fn round_trip(port: u16) -> Result<f64> {
    let mut connection = PgConnection::connect(&url_at(port)).await?;
    let mut times = Vec::new();
    for _ in 0..300 {
        let began = Instant::now();
        connection.ping().await?;
        times.push(began.elapsed().as_secs_f64() * 1e6);
    }
    Ok(percentile(times, 0.5))
}

fn connect(client: TcpStream, target: u16, delay: &Arc<AtomicU64>) -> io::Result<()> {
    let server = TcpStream::connect(("127.0.0.1", target))?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    forward(client.try_clone()?, server.try_clone()?, delay.clone());
    forward(server, client, delay.clone());
    Ok(())
}

/// Delivers bytes `delay` microseconds after they arrive. One thread reads while another waits, so
/// that the delays of a stream do not add up.
fn forward(mut from: TcpStream, mut to: TcpStream, delay: Arc<AtomicU64>) {
    let (sender, in_flight) = mpsc::sync_channel(256);
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let due = Instant::now() + Duration::from_micros(delay.load(Relaxed));
            if sender.send((due, buffer[..count].to_vec())).is_err() {
                break;
            }
        }
    });
    thread::spawn(move || {
        for (due, bytes) in in_flight {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if to.write_all(&bytes).is_err() {
                break;
            }
        }
        drop(to.shutdown(Shutdown::Write));
    });
}
