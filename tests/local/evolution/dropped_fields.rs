//! A field that its type drops keeps its values, until a mutation or `evolve` says otherwise.

use nearcopy::{Query, Value, Write};

use super::*;

#[derive(Debug, PartialEq, Storable)]
#[nearcopy(table = "t")]
pub(super) struct Full {
    #[nearcopy(key)]
    pub(super) id: i32,
    #[nearcopy(unique)]
    pub(super) mail: String,
    pub(super) n: i32,
}

#[derive(Debug, PartialEq, Storable)]
#[nearcopy(table = "t")]
struct Small {
    #[nearcopy(key)]
    id: i32,
    n: i32,
}

#[derive(Debug, PartialEq, Storable)]
#[nearcopy(table = "t")]
struct Defaulted {
    #[nearcopy(key)]
    id: i32,
    #[nearcopy(default = "none".into())]
    mail: String,
    n: i32,
}

pub(super) async fn bind<S: Storable>(
    directory: &Path,
    evolution: Evolution,
) -> Result<Storage<S>> {
    database(directory, evolution).await.storage().await
}

pub(super) async fn plain<S: Storable>(directory: &Path) -> Storage<S> {
    bind(directory, Evolution::default()).await.unwrap()
}

/// Rows 1 and 2, with the mails `m1` and `m2`.
pub(super) async fn mails() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    let rows = plain(directory.path()).await;
    for id in [1, 2] {
        rows.insert(&Full { id, mail: format!("m{id}"), n: 0 }).await.unwrap();
    }
    directory
}

pub(super) async fn column<S: Storable>(storage: Storage<S>, field: &str) -> Vec<String> {
    let shown = |row: S| {
        let record = nearcopy::Record::loaded(&row).unwrap();
        record.get_named(field).unwrap().unwrap().to_string()
    };
    storage.all().fetch().await.unwrap().into_iter().map(shown).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn values_outlast_a_rolled_back_program_and_its_writes() {
    let directory = mails().await;
    for round in 1..=2 {
        let database = database(directory.path(), Evolution::default()).await;
        let small = database.storage::<Small>().await.unwrap();
        small.modify(1, |row| row.n += 1).await.unwrap();
        let moved = Write::update("t", 1 + round).set("id", 2 + round);
        database.repository().write(&moved).await.unwrap();
        let untyped = Query::new("t").limit(1).one(database.repository()).await.unwrap();
        assert_eq!(untyped.to_json(), format!(r#"{{"id":1,"n":{round}}}"#));
        drop((small, database));

        let full = plain::<Full>(directory.path()).await;
        assert_eq!(full.load(1).await.unwrap(), Full { id: 1, mail: "m1".into(), n: round });
        assert_eq!(full.load_by(&["mail"], "m2").await.unwrap().id, 2 + round);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_from_meanwhile_takes_the_default_or_fails_the_bind() {
    let directory = mails().await;
    let small = plain::<Small>(directory.path()).await;
    small.delete(2).await.unwrap();
    small.insert(&Small { id: 2, n: 0 }).await.unwrap();
    drop(small);

    let refusal = bind::<Full>(directory.path(), Evolution::default()).await.unwrap_err();
    assert!(refusal.to_string().contains("key (2): the row has no value for mail"), "{refusal}");
    assert_eq!(column(plain::<Defaulted>(directory.path()).await, "mail").await, ["m1", "none"]);

    plain(directory.path()).await.insert(&Small { id: 3, n: 0 }).await.unwrap();
    let mails = column(plain::<Defaulted>(directory.path()).await, "mail").await;
    assert_eq!(mails, ["m1", "none", "none"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_from_meanwhile_gets_a_version() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", key(id))]
    struct Versioned {
        id: i32,
        n: i32,
        #[nearcopy(version)]
        version: i32,
    }

    let directory = tempfile::tempdir().unwrap();
    let versioned = plain(directory.path()).await;
    versioned.insert(&Versioned { id: 1, n: 0, version: 0 }).await.unwrap();
    versioned.modify(1, |row| row.n = 1).await.unwrap();
    drop(versioned);
    plain(directory.path()).await.insert(&Small { id: 2, n: 0 }).await.unwrap();
    assert_eq!(column(plain::<Versioned>(directory.path()).await, "version").await, ["2", "1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn values_outlast_other_changes_and_can_be_renamed() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", layout = 1)]
    struct Converted {
        #[nearcopy(key)]
        id: i32,
        #[nearcopy(index)]
        n: String,
        extra: Option<i32>,
    }

    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", layout = 2)]
    struct Renamed {
        #[nearcopy(key)]
        id: i32,
        email: String,
    }

    let directory = mails().await;
    plain::<Small>(directory.path()).await;
    let evolution = Evolution::default()
        .convert_field("t", 0, "n", |n| Ok(format!("#{n}").into()))
        .rename_field("t", 1, "mail", "email");
    let converted = bind::<Converted>(directory.path(), evolution.clone()).await.unwrap();
    converted.modify(1, |row| row.extra = Some(1)).await.unwrap();
    drop(converted);

    let renamed = bind::<Renamed>(directory.path(), evolution).await.unwrap();
    assert_eq!(column(renamed, "email").await, ["m1", "m2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_converted_value_is_kept_as_it_was_converted() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", layout = 1)]
    struct Without {
        #[nearcopy(key)]
        id: i32,
    }

    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", layout = 1)]
    struct With {
        #[nearcopy(key)]
        id: i32,
        n: String,
    }

    let directory = mails().await;
    let evolution = Evolution::default().convert_field("t", 0, "n", |n| Ok(format!("#{n}").into()));
    bind::<Without>(directory.path(), evolution).await.unwrap();
    assert_eq!(column(plain::<With>(directory.path()).await, "n").await, ["#0", "#0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn evolve_and_mutations_delete_them() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", layout = 1)]
    struct Next {
        #[nearcopy(key)]
        id: i32,
    }

    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", layout = 1)]
    struct Reused {
        #[nearcopy(key)]
        id: i32,
        mail: Option<i32>,
        n: Option<i32>,
    }

    let without_mail = |mut fields: nearcopy::capability::Fields| {
        assert!(matches!(fields.remove("mail"), Some(Value::Text(_))));
        Ok(fields)
    };
    for evolution in [
        Evolution::default().delete_field("t", 0, "mail"),
        Evolution::default().convert_row("t", 0, without_mail),
    ] {
        let directory = mails().await;
        bind::<Next>(directory.path(), evolution).await.unwrap();
        assert_eq!(column(plain::<Reused>(directory.path()).await, "mail").await, ["null"; 2]);
        assert_eq!(column(plain::<Reused>(directory.path()).await, "n").await, ["0"; 2]);
    }

    let directory = mails().await;
    plain::<Next>(directory.path()).await;
    let refusal = bind::<Reused>(directory.path(), Evolution::default()).await.unwrap_err();
    assert!(refusal.message().contains("until delete_field or evolve"), "{refusal}");
    assert_eq!(database(directory.path(), Evolution::default()).await.evolve().await.unwrap(), 2);
    assert_eq!(column(plain::<Reused>(directory.path()).await, "n").await, ["null"; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_types_share_a_table_in_one_database() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", key(id))]
    struct Versioned {
        #[nearcopy(version, default = 1)]
        version: i32,
        id: i32,
    }

    let directory = mails().await;
    let database = database(directory.path(), Evolution::default()).await;
    database.bind(&[Full::model(), Versioned::model()]).await.unwrap();
    database.storage::<Small>().await.unwrap().modify(1, |row| row.n = 5).await.unwrap();
    database.evolve().await.unwrap();

    let full = database.storage::<Full>().await.unwrap();
    assert_eq!(full.load(1).await.unwrap(), Full { id: 1, mail: "m1".into(), n: 5 });
    assert_eq!(full.try_insert(&Full { id: 3, mail: "m1".into(), n: 0 }).await.unwrap(), None);
    assert_eq!(column(database.storage::<Versioned>().await.unwrap(), "version").await, ["2", "1"]);

    database.storage().await.unwrap().insert(&Small { id: 3, n: 0 }).await.unwrap();
    drop((full, database));
    let mails = column(plain::<Defaulted>(directory.path()).await, "mail").await;
    assert_eq!(mails, ["m1", "m2", "none"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_type_gets_its_fields_back_from_another_database() {
    let directory = mails().await;
    let store = Arc::new(open(directory.path()).await);
    let (first, second) = (Database::new(store.clone()), Database::new(store));
    first.storage::<Full>().await.unwrap();
    second.storage::<Small>().await.unwrap();
    assert_eq!(column(first.storage::<Full>().await.unwrap(), "mail").await, ["m1", "m2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn types_that_share_a_table_bind_together_in_any_order() {
    let directory = tempfile::tempdir().unwrap();
    for (id, models) in [(1, [Full::model(), Small::model()]), (2, [Small::model(), Full::model()])]
    {
        let database = database(directory.path(), Evolution::default()).await;
        database.bind(&models).await.unwrap();
        let small = database.storage().await.unwrap();
        small.insert(&Small { id, n: 0 }).await.unwrap();
        assert_eq!(small.all().count().await.unwrap(), id as u64);
    }
}
