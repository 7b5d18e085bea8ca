//! The settings that each kind of keyspace is created with.

use std::sync::Arc;

use fjall::KeyspaceCreateOptions;
use fjall::compaction::Leveled;
use fjall::config::{
    BlockSizePolicy, FilterPolicy, HashRatioPolicy, PartitioningPolicy, PinningPolicy,
    RestartIntervalPolicy,
};

use crate::LocalOptions;
use crate::storage::Reads;

/// The shared keyspace has the parts of large objects, of which one compressed file can take any
/// number. While a compaction writes that, each entry of its block index keeps a whole block in
/// memory. A partitioned index is written as it goes, and lets them go.
pub(super) fn shared_options(options: &LocalOptions) -> KeyspaceCreateOptions {
    // fjall compresses from the third level on.
    let where_compressed = PartitioningPolicy::new([false, false, true]);
    keyspace_options(options).index_block_partitioning_policy(where_compressed)
}

pub(super) fn tuned(options: KeyspaceCreateOptions, reads: Reads) -> KeyspaceCreateOptions {
    match reads {
        Reads::ByKey => options,
        Reads::ByRange => options
            .filter_policy(FilterPolicy::disabled())
            .data_block_hash_ratio_policy(HashRatioPolicy::all(0.0)),
        // A whole key in each entry costs little here, and need not be put together for each read.
        Reads::RowsByRange => tuned(options, Reads::ByRange)
            .data_block_restart_interval_policy(RestartIntervalPolicy::all(1))
            .data_block_size_policy(BlockSizePolicy::all(8 << 10)),
    }
}

pub(super) fn keyspace_options(options: &LocalOptions) -> KeyspaceCreateOptions {
    // A compaction can hold all the blocks of the file that it writes.
    let files = Leveled::default()
        .with_table_target_size(options.write_buffers().clamp(4 << 20, 64 << 20) as u64);
    // Block indexes and filters stay in memory, at about 2 bytes a key: a read then costs one block.
    KeyspaceCreateOptions::default()
        .max_memtable_size(options.write_buffers().max(1 << 20) as u64)
        .compaction_strategy(Arc::new(files))
        .data_block_restart_interval_policy(RestartIntervalPolicy::all(4))
        .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
        .index_block_partitioning_policy(PartitioningPolicy::all(false))
        .filter_block_partitioning_policy(PartitioningPolicy::all(false))
        .index_block_pinning_policy(PinningPolicy::all(true))
        .filter_block_pinning_policy(PinningPolicy::all(true))
}
