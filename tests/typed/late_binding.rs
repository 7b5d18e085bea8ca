//! Binding a type while a transaction is writing, as a trigger does.

use std::sync::Arc;
use std::time::Duration;

use nearcopy::capability::Evolution;
use nearcopy::typed::{Change, Trigger};
use nearcopy::{Local, LocalOptions, Tx, async_trait};

use super::*;
use crate::conformance::on_stacks;

on_stacks!(a_trigger_binds_new_types);

const SCHEMA: &str = "
    CREATE TABLE note (id integer PRIMARY KEY);
    CREATE TABLE audit (note_id integer PRIMARY KEY REFERENCES note (id), size integer NOT NULL, revision integer NOT NULL)";

#[derive(Debug, Storable)]
struct Note {
    #[nearcopy(key)]
    id: i32,
}

#[derive(Debug, Storable)]
struct Audit {
    #[nearcopy(key, references = Note)]
    note_id: i32,
    #[nearcopy(index)]
    size: i32,
    #[nearcopy(version)]
    revision: i32,
}

#[derive(Debug, Storable)]
#[nearcopy(local_only)]
struct Outbox {
    #[nearcopy(key)]
    note_id: i32,
}

#[derive(Debug, Storable)]
#[nearcopy(local_only)]
struct Reminder {
    #[nearcopy(key)]
    note_id: i32,
}

struct Auditor {
    has_store: bool,
}

#[async_trait]
impl Trigger<Note> for Auditor {
    type State = ();

    async fn after(&self, transaction: &Tx<'_>, change: &Change<Note>, (): ()) -> Result<()> {
        let (database, note_id) = (transaction.database(), change.record.value()?.id);
        let audit = Audit { note_id, size: 1, revision: 0 };
        database.storage().await?.within(transaction).insert(&audit).await?;
        if self.has_store {
            database.storage().await?.within(transaction).insert(&Outbox { note_id }).await?;
            database.storage().await?.within(transaction).insert(&Reminder { note_id }).await?;
        }
        Ok(())
    }
}

async fn a_trigger_binds_new_types(layers: Layers) {
    let Setting { database, _subject } = setting(layers, SCHEMA).await;
    let notes = database.storage::<Note>().await.unwrap();
    let has_store = !matches!(layers, Layers::Sql(_) | Layers::CachedSql(_));
    notes.add_trigger(Auditor { has_store });

    let dropped = database.begin().await.unwrap();
    notes.within(&dropped).insert(&Note { id: 1 }).await.unwrap();
    drop(dropped);
    notes.insert(&Note { id: 2 }).await.unwrap();

    let audit = database.storage::<Audit>().await.unwrap().all().one().await.unwrap();
    assert_eq!((audit.note_id, audit.revision), (2, 1));
    if has_store {
        let reminders = database.storage::<Reminder>().await.unwrap();
        assert_eq!(reminders.all().one().await.unwrap().note_id, 2);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_table_that_the_transaction_uses_must_wait_to_change() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "outbox", key(note_id))]
    struct NewOutbox {
        note_id: i32,
        #[nearcopy(index, default = 3)]
        tries: i32,
    }

    #[derive(Debug, Storable)]
    #[nearcopy(table = "note", key(id))]
    struct NewNote {
        id: i32,
        #[nearcopy(index, default = 4)]
        size: i32,
    }

    let directory = tempfile::tempdir().unwrap();
    let mut options = LocalOptions::new(directory.path());
    options.lock_timeout = Duration::from_millis(200);
    let store = Arc::new(Local::open(options).await.unwrap());
    let (old, new) = (Database::new(store.clone()), Database::new(store));
    old.storage().await.unwrap().insert(&Outbox { note_id: 1 }).await.unwrap();

    let transaction = old.begin().await.unwrap();
    old.storage().await.unwrap().within(&transaction).insert(&Note { id: 1 }).await.unwrap();
    let outbox = new.storage::<NewOutbox>().await.unwrap();
    let refusal = new.storage::<NewNote>().await.unwrap_err();
    assert_eq!((refusal.kind(), refusal.table()), (ErrorKind::Busy, Some("note")));
    transaction.commit().await.unwrap();

    assert_eq!(outbox.query("tries = ?", [3]).unwrap().count().await.unwrap(), 1);
    let notes = new.storage::<NewNote>().await.unwrap();
    assert_eq!(notes.query("size = ?", [4]).unwrap().count().await.unwrap(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_and_a_bind_do_not_fail_each_other() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "outbox", key(note_id), layout = 1)]
    struct Converted {
        note_id: i32,
    }

    #[derive(Debug, Storable)]
    #[nearcopy(table = "note", key(id))]
    struct NewNote {
        id: i32,
        size: Option<i32>,
    }

    let directory = tempfile::tempdir().unwrap();
    let mut options = LocalOptions::new(directory.path());
    options.lock_timeout = Duration::from_secs(2);
    let store = Arc::new(Local::open(options).await.unwrap());
    let old = Database::new(store.clone()).storage().await.unwrap();
    old.insert(&Outbox { note_id: 1 }).await.unwrap();

    // The conversion begins when it is let, and ends when it is let again.
    let gate = Arc::new(std::sync::Barrier::new(2));
    let inside = gate.clone();
    let slow = move |fields| (inside.wait(), inside.wait(), Ok(fields)).2;
    let database =
        Database::with_evolution(store, Evolution::default().convert_row("outbox", 0, slow));
    let notes = database.storage().await.unwrap();
    let transaction = database.begin().await.unwrap();
    notes.within(&transaction).insert(&Note { id: 1 }).await.unwrap();

    let binder = database.clone();
    let converting = tokio::spawn(async move { binder.storage::<Converted>().await.map(drop) });
    gate.wait();
    let mut commit = Box::pin(transaction.commit());
    assert!(tokio::time::timeout(Duration::from_secs(3), &mut commit).await.is_err());
    gate.wait();
    commit.await.expect("it waits past the lock's timeout");
    converting.await.unwrap().unwrap();

    let transaction = database.begin().await.unwrap();
    notes.within(&transaction).insert(&Note { id: 2 }).await.unwrap();
    let (waiting, ()) = futures::join!(database.storage::<NewNote>(), async {
        database.storage::<Reminder>().await.unwrap();
        transaction.commit().await.unwrap();
    });
    waiting.expect("the transaction's own bind went past this one");
}
