//! The parts that every flow stands on. Each is built from those before it, and knows no other.

use std::sync::Arc;

use nearcopy_core::backend::{ChangeFeedCapability, LargeColumns, MembershipCapability};
use nearcopy_core::{Repository, RepositoryExt, Result};

use crate::ReplicatorOptions;
use crate::directory::Directory;
use crate::link::Link;
use crate::order::Order;
use crate::progress::FeedProgress;
use crate::refresher::Refresher;
use crate::tables::{AuditCounts, Tables};
use crate::tasks::Tasks;
use crate::writer::Writer;

pub(crate) struct Parts {
    pub(crate) options: ReplicatorOptions,
    pub(crate) tasks: Arc<Tasks>,
    /// For reading, and for local-only tables. Copies change only through `writer`.
    pub(crate) replica: Arc<dyn Repository>,
    pub(crate) order: Order,
    pub(crate) progress: Arc<FeedProgress>,
    pub(crate) tables: Arc<Tables>,
    pub(crate) audited: AuditCounts,
    pub(crate) writer: Arc<Writer>,
    pub(crate) link: Arc<Link>,
    pub(crate) directory: Directory,
    pub(crate) refresher: Refresher,
    /// Kept here and not by the master, so that the copy learns of the parts that are deleted.
    pub(crate) large_columns: Arc<LargeColumns>,
}

impl Parts {
    pub(crate) fn new(
        master: Arc<dyn Repository>,
        replica: Arc<dyn Repository>,
        options: ReplicatorOptions,
    ) -> Result<Self> {
        let feed = master.capability::<dyn ChangeFeedCapability>();
        let feed_omits_cascades = feed.as_ref().is_some_and(|feed| !feed.logs_cascades());

        let tasks = Arc::new(Tasks::on_this_runtime());
        let order = Order::new(options.limits.keys);
        let progress = Arc::new(FeedProgress::new(feed.is_some()));
        if master.capability::<dyn MembershipCapability>().is_some() {
            progress.begin_mirroring();
        }
        let tables = Arc::new(Tables::new(replica.catalog(), progress.clone()));
        let writer = Arc::new(Writer::new(
            replica.clone(),
            order.clone(),
            progress.clone(),
            tables.clone(),
            feed_omits_cascades,
            options.clone(),
        )?);
        let link = Arc::new(Link::new(
            master,
            progress.clone(),
            tables.clone(),
            tasks.clone(),
            options.feed_wait,
        )?);
        let directory = Directory::new(replica.clone(), tables.clone(), link.clone());
        let refresher = Refresher::new(
            replica.clone(),
            order.clone(),
            progress.clone(),
            tables.clone(),
            writer.clone(),
            link.clone(),
            options.clone(),
        );

        Ok(Self {
            options,
            tasks,
            replica,
            order,
            progress,
            tables,
            audited: AuditCounts::default(),
            writer,
            link,
            directory,
            refresher,
            large_columns: Arc::default(),
        })
    }
}
