//! One interleaving at a time, each forced by a tap on the replicator's calls or a valve on its feed.

mod absent_rows;
mod cascade_after_repair;
mod cascade_shapes;
mod commit_after_new_column;
mod gap_during_flip;
mod hot_row;
mod index_build;
mod large_rows;
mod large_transaction;
mod locked_table;
mod long_local_work;
mod master_read_under_writes;
mod own_transaction;
mod own_transaction_unlisted;
mod read_ahead_of_the_feed;
mod reads_outrun_the_feed;
mod removal_cancelled;
mod replayed_key_change;
mod rig;
mod rival;
mod states;
mod unresolved_commit;
mod verify_beside_a_write;
