//! The object store that holds the snapshots. An object is written once, under a name of its own.

use std::collections::BTreeSet;
use std::io;

use async_nats::jetstream::object_store::{self, GetErrorKind, ObjectMetadata, ObjectStore};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use nearcopy_core::{ErrorKind, Result};
use tokio::io::{AsyncRead, BufReader};
use tokio_util::io::StreamReader;

use super::connection::Broker;

const CHUNK: usize = 128 << 10;

pub(crate) struct Stored {
    pub(crate) subjects: Vec<String>,
    pub(crate) bytes: u64,
}

impl Broker {
    async fn objects(&self) -> Result<ObjectStore> {
        self.call(self.jetstream().await?.get_object_store(self.bucket())).await
    }

    pub(crate) async fn put(
        &self,
        name: &str,
        parts: impl Stream<Item = Result<Vec<u8>>> + Send + Unpin,
    ) -> Result<Stored> {
        let bucket = self.bucket();
        if self.stream(&self.objects_name()).await?.is_none() {
            let num_replicas = self.replicas().await?;
            let config =
                object_store::Config { bucket: bucket.clone(), num_replicas, ..Default::default() };
            self.call(self.jetstream().await?.create_object_store(config)).await?;
        }

        let chunk_size = Some(CHUNK.min(self.room()));
        let metadata = ObjectMetadata { name: name.to_owned(), chunk_size, ..Default::default() };
        let mut source = StreamReader::new(parts.map_ok(Bytes::from).map_err(io::Error::other));
        let stored = self.objects().await?.put(metadata, &mut source).await;
        let stored = stored.map_err(|error| self.trouble(error))?;

        // The layout is NATS's own, for all of its clients.
        let subjects = vec![
            format!("$O.{bucket}.C.{}", stored.nuid),
            format!("$O.{bucket}.M.{}", URL_SAFE.encode(name)),
        ];
        Ok(Stored { subjects, bytes: stored.size as u64 })
    }

    pub(crate) async fn get(&self, name: &str) -> Result<impl AsyncRead + Send + Unpin + use<>> {
        let missing = || ErrorKind::NotFound.because("its snapshot is gone");
        self.stream(&self.objects_name()).await?.ok_or_else(missing)?;
        let objects = self.objects().await?;
        let get = async {
            match objects.get(name).await {
                Err(error) if error.kind() == GetErrorKind::NotFound => Ok(None),
                object => object.map(Some),
            }
        };
        let object = self.call(get).await?.ok_or_else(missing)?;
        Ok(BufReader::with_capacity(CHUNK, object))
    }

    /// Those of all objects, even of one whose writer died halfway.
    pub(crate) async fn object_subjects(&self) -> Result<BTreeSet<String>> {
        let Some(stream) = self.stream(&self.objects_name()).await? else {
            return Ok(BTreeSet::new());
        };
        let subjects = self.call(stream.info_with_subjects(">")).await?;
        self.call(subjects.map_ok(|(subject, _)| subject).try_collect()).await
    }

    pub(crate) async fn purge(&self, subject: &str) -> Result<()> {
        let stream =
            self.call(self.jetstream().await?.get_stream_no_info(self.objects_name())).await?;
        self.call(stream.purge().filter(subject)).await.map(drop)
    }
}
