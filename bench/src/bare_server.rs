//! The floor of a read over HTTP: hyper and fjall alone, with each row stored as its JSON.
//!
//! It answers the paths that the sidecar is asked for, on threads and keyspaces like the sidecar's. It
//! takes one number from each path, checks nothing, and follows no master.

use std::sync::Arc;
use std::task::Poll;

use anyhow::{Context, Result};
use fjall::config::{
    BlockSizePolicy, HashRatioPolicy, PartitioningPolicy, PinningPolicy, RestartIntervalPolicy,
};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, Slice};
use futures::TryStreamExt;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, Uri};
use hyper_util::rt::TokioIo;
use nearcopy::sqlx;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::HOT;
use crate::postgres::Postgres;

const BY_KEY: &str = "SELECT int8send(id), row_to_json(items)::text FROM items ORDER BY id";
const BY_INDEX: &str =
    "SELECT int8send(category) || int8send((price * 100)::int8) || int8send(id), row_to_json(items)::text
    FROM items ORDER BY category, price, id";

type Answer = Arc<dyn Fn(&Uri) -> Result<Vec<u8>> + Send + Sync>;

/// It serves until it is dropped.
pub(crate) struct BareServer {
    pub(crate) port: u16,
    _acceptor: JoinSet<Result<()>>,
    _rows: Rows,
}

impl BareServer {
    /// Has the hot rows in an array, and `memory` bytes of block cache for the others.
    pub(crate) async fn by_key(master: &Postgres, memory: u64) -> Result<Self> {
        let options = KeyspaceCreateOptions::default()
            .data_block_restart_interval_policy(RestartIntervalPolicy::all(4))
            .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33));
        let rows = Rows::load(master, BY_KEY, memory, options).await?;

        let keyspace = rows.keyspace.clone();
        let get = move |id: i64| keyspace.get(id.to_be_bytes())?.context("no such row");
        let hot: Vec<Slice> = (1..=HOT).map(&get).collect::<Result<_>>()?;
        let answer = move |uri: &Uri| {
            let id = uri.path().rsplit_once('/').context("no key")?.1.parse::<i64>()?;
            match hot.get(id as usize - 1) {
                Some(row) => Ok(row.to_vec()),
                None => Ok(get(id)?.to_vec()),
            }
        };
        Self::start(rows, Arc::new(answer)).await
    }

    /// Gives the 20 cheapest rows of the category that is the first parameter.
    pub(crate) async fn by_index(master: &Postgres) -> Result<Self> {
        let options = KeyspaceCreateOptions::default()
            .data_block_restart_interval_policy(RestartIntervalPolicy::all(1))
            .data_block_size_policy(BlockSizePolicy::all(8 << 10));
        let rows = Rows::load(master, BY_INDEX, 96 << 20, options).await?;

        let keyspace = rows.keyspace.clone();
        let answer = move |uri: &Uri| {
            let mut parameters = uri.query().unwrap_or_default().split('&');
            let category = parameters.find_map(|pair| pair.strip_prefix("param="));
            let category = category.context("no category")?.parse::<i64>()?;

            let mut body = Vec::with_capacity(8 << 10);
            for entry in keyspace.prefix(category.to_be_bytes()).take(20) {
                body.extend_from_slice(&entry.value()?);
            }
            Ok(body)
        };
        Self::start(rows, Arc::new(answer)).await
    }

    async fn start(rows: Rows, answer: Answer) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let port = listener.local_addr()?.port();
        let cores = std::thread::available_parallelism()?.get();
        let threads: Vec<_> =
            (0..cores).map(|_| start_thread(answer.clone())).collect::<Result<_>>()?;

        let mut acceptor = JoinSet::new();
        acceptor.spawn(async move {
            for thread in threads.iter().cycle() {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                thread.send(stream.into_std()?).await?;
            }
            Ok(())
        });
        Ok(Self { port, _acceptor: acceptor, _rows: rows })
    }
}

/// A thread that answers the connections that it is sent. A client sees any failure as a closed one.
fn start_thread(answer: Answer) -> Result<mpsc::Sender<std::net::TcpStream>> {
    let (sender, mut streams) = mpsc::channel(1);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let serve = async move {
        while let Some(stream) = streams.recv().await {
            tokio::spawn(converse(stream, answer.clone()));
        }
    };
    std::thread::spawn(move || runtime.block_on(serve));
    Ok(sender)
}

async fn converse(stream: std::net::TcpStream, answer: Answer) -> Result<()> {
    let respond = service_fn(|request: Request<Incoming>| {
        let body = answer(request.uri());
        let mut response = Some(body.map(|body| Response::new(Full::new(Bytes::from(body)))));
        // As in the sidecar, the other requests that have come are answered before this reply is sent.
        let mut has_waited = false;
        std::future::poll_fn(move |context| {
            if !std::mem::replace(&mut has_waited, true) {
                context.waker().wake_by_ref();
            } else if let Some(response) = response.take() {
                return Poll::Ready(response);
            }
            Poll::Pending
        })
    });
    let stream = TokioIo::new(TcpStream::from_std(stream)?);
    Ok(http1::Builder::new().writev(false).serve_connection(stream, respond).await?)
}

struct Rows {
    keyspace: Keyspace,
    _database: Database,
    _directory: tempfile::TempDir,
}

impl Rows {
    /// `query` gives each key, in order, with its row.
    async fn load(
        master: &Postgres,
        query: &'static str,
        memory: u64,
        options: KeyspaceCreateOptions,
    ) -> Result<Self> {
        let options = options
            .index_block_partitioning_policy(PartitioningPolicy::all(false))
            .filter_block_partitioning_policy(PartitioningPolicy::all(false))
            .index_block_pinning_policy(PinningPolicy::all(true))
            .filter_block_pinning_policy(PinningPolicy::all(true));
        let directory = tempfile::tempdir()?;
        let database = Database::builder(directory.path()).cache_size(memory).open()?;
        let keyspace = database.keyspace("rows", || options)?;

        let mut connection = master.connect().await?;
        let mut rows = sqlx::query_as::<_, (Vec<u8>, String)>(query).fetch(&mut connection);
        let mut ingestion = keyspace.start_ingestion()?;
        while let Some((key, row)) = rows.try_next().await? {
            ingestion.write(key, row)?;
        }
        ingestion.finish()?;
        Ok(Self { keyspace, _database: database, _directory: directory })
    }
}
