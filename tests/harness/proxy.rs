//! A loopback proxy that mistreats connections on request.

use std::net::TcpListener;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Fault {
    #[default]
    None,
    /// Nothing passes, and nothing is closed.
    Stall,
    /// The same, for replication connections alone.
    StallFeed,
    /// Those are closed, and new ones too.
    CutFeed,
    /// The next commit is dropped, and its connection closed.
    DropCommit,
    /// The next commit passes, and its connection is closed before the reply does.
    DropReply,
    /// The next commit passes, and this becomes `Stall` before the reply does.
    StallReply,
    /// The next commit is held back while the client is cut off, and this becomes `Holding`.
    HoldCommit,
    /// The commit that is held passes once the fault is another.
    Holding,
}

pub(crate) struct Proxy {
    pub(crate) port: u16,
    fault: Arc<watch::Sender<Fault>>,
    runtime: Option<tokio::runtime::Runtime>,
}

impl Proxy {
    pub(crate) fn new(target: u16) -> Self {
        let (listener, fault) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(watch::Sender::default()));
        let (port, shared) = (listener.local_addr().unwrap().port(), fault.clone());
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        listener.set_nonblocking(true).unwrap();
        runtime.spawn(async move {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, target, shared.clone()));
            }
        });
        Self { port, fault, runtime: Some(runtime) }
    }

    pub(crate) fn set(&self, fault: Fault) {
        self.fault.send_replace(fault);
    }

    pub(crate) fn fault(&self) -> Fault {
        *self.fault.borrow()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

async fn relay(
    mut client: TcpStream,
    target: u16,
    fault: Arc<watch::Sender<Fault>>,
) -> std::io::Result<()> {
    let (mut server, mut watched, mut is_feed) =
        (TcpStream::connect(("127.0.0.1", target)).await?, fault.subscribe(), false);
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    loop {
        let (length, upwards) = tokio::select! {
            read = client.read(&mut up) => (read?, true),
            read = server.read(&mut down) => (read?, false),
            () = async { drop(watched.wait_for(|fault| *fault == Fault::CutFeed).await) }, if is_feed => return Ok(()),
        };
        let has =
            |text: &[u8]| upwards && up[..length].windows(text.len()).any(|window| window == text);
        is_feed |= has(b"replication\0database") || has(b"@mariadb_slave_capability");
        let now = *watched
            .wait_for(|fault| *fault != Fault::Stall && !(is_feed && *fault == Fault::StallFeed))
            .await
            .unwrap();
        if length == 0 || (is_feed && now == Fault::CutFeed) {
            return Ok(());
        }
        let commits = has(b"COMMIT\0") || up[..length].ends_with(b"\x03COMMIT") && upwards;
        match now {
            Fault::DropCommit if commits => {
                fault.send_replace(Fault::None);
                return Ok(());
            }
            Fault::DropReply | Fault::StallReply | Fault::HoldCommit if commits => {
                let held = (now != Fault::HoldCommit).then_some(client);
                fault.send_replace(if now == Fault::HoldCommit { Fault::Holding } else { now });
                drop(watched.wait_for(|fault| *fault != Fault::Holding).await);
                server.write_all(&up[..length]).await?;
                server.read(&mut down).await.map(drop)?;
                fault.send_replace(if now == Fault::StallReply {
                    Fault::Stall
                } else {
                    Fault::None
                });
                drop(watched.wait_for(|fault| *fault != Fault::Stall).await);
                drop(held);
                return Ok(());
            }
            _ if upwards => server.write_all(&up[..length]).await?,
            _ => client.write_all(&down[..length]).await?,
        }
    }
}
