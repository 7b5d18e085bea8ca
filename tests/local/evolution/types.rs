//! A field's new type must hold the values that are stored, at any depth.

use std::collections::{BTreeMap, BTreeSet};

use nearcopy::typed::Blob;
use nearcopy::typed::adapter::{Flag, Json, Named};
use serde::{Deserialize, Serialize};

use super::dropped_fields::{bind, plain};
use super::*;

/// Stores `value` in a field of the first type, and binds one with the second. Gives the refusal.
macro_rules! change {
    ($(#[$old_options:meta])? $old:ty = $value:expr => $(#[$new_options:meta])? $new:ty) => {{
        #[derive(Debug, Storable)]
        #[nearcopy(table = "t", key(id))]
        struct Old {
            id: i32,
            $(#[$old_options])?
            field: $old,
        }

        #[derive(Debug, Storable)]
        #[nearcopy(table = "t", key(id))]
        struct New {
            id: i32,
            $(#[$new_options])?
            field: $new,
        }

        Box::pin(refusal::<Old, New>(Old { id: 1, field: $value })).await
    }};
}

async fn refusal<Old: Storable, New: Storable>(row: Old) -> String {
    let directory = tempfile::tempdir().unwrap();
    plain(directory.path()).await.insert(&row).await.unwrap();
    let refusal = bind::<New>(directory.path(), Evolution::default()).await.err();
    match refusal {
        Some(_) => drop(plain::<Old>(directory.path()).await.load(1).await.unwrap()),
        None => drop(plain::<New>(directory.path()).await.load(1).await.unwrap()),
    }
    refusal.map(|error| error.to_string()).unwrap_or_default()
}

#[derive(Debug, Serialize, Deserialize)]
enum Size {
    Small,
}

#[derive(Debug, Serialize, Deserialize)]
struct Wide {
    a: i32,
    b: i32,
}

#[derive(Debug, Serialize, Deserialize)]
struct Narrow {
    a: i32,
}

macro_rules! embedded {
    ($($name:ident { $($(#[$option:meta])? $field:ident: $ty:ty),+ })+) => {$(
        #[derive(Debug, Default, Storable)]
        #[nearcopy(embedded)]
        struct $name { $($(#[$option])? $field: $ty),+ }
    )+};
}

embedded! {
    Precise { x: f64 }
    Coarse { x: f32 }
    Renamed { y: Option<f64>, #[nearcopy(default)] z: i32 }
    Demanding { x: f64, y: f64 }
}

const PRECISE: Precise = Precise { x: 0.123_456_789_012_345 };

#[tokio::test(flavor = "multi_thread")]
async fn one_that_cannot_is_refused() {
    type Map<K, V> = BTreeMap<K, V>;
    let refusals = [
        change!(Vec<Option<i32>> = vec![None] => Vec<i32>),
        change!(Map<i32, i64> = [(1, 300)].into() => Map<i32, i8>),
        change!(Map<i64, bool> = [(-1, true)].into() => Map<u32, bool>),
        change!(Vec<Map<i8, Vec<i64>>> = vec![[(1, vec![300])].into()] => Vec<Map<i8, Vec<i8>>>),
        change!(Vec<i32> = vec![1, 1] => BTreeSet<i32>),
        change!(Vec<Vec<i32>> = vec![vec![1, 1]] => Vec<BTreeSet<i32>>),
        change!(Vec<Vec<i32>> = vec![vec![], vec![]] => BTreeSet<Vec<i32>>),
        change!(nearcopy::Decimal = "1e40".parse().unwrap() => rust_decimal::Decimal),
        change!(String = "Large".into() => #[nearcopy(with = Named)] Size),
        change!(#[nearcopy(with = Flag::YES_NO)] bool = true => #[nearcopy(with = Flag::TRUE_FALSE)] bool),
        change!(#[nearcopy(with = Json)] Vec<i64> = vec![300] => #[nearcopy(with = Json)] Vec<i8>),
        change!(#[nearcopy(with = Json)] Wide = Wide { a: 1, b: 2 } => #[nearcopy(with = Json)] Narrow),
        change!(#[nearcopy(nested)] Vec<Precise> = vec![PRECISE] => #[nearcopy(nested)] Vec<Coarse>),
        change!(#[nearcopy(nested)] Vec<Precise> = vec![PRECISE] => #[nearcopy(nested)] Vec<Renamed>),
        change!(#[nearcopy(nested)] Option<Precise> = Some(PRECISE) => #[nearcopy(nested)] Option<Demanding>),
    ];
    for (case, refusal) in refusals.iter().enumerate() {
        assert!(
            refusal.contains("key (1): field field") && refusal.contains("cannot hold"),
            "{case}: {refusal}"
        );
    }
    assert!(change!(Option<i64> = Some(1) => Blob).contains("is now large object"));
    assert!(change!(Blob = Blob::default() => Option<i64>).contains("was large object"));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_that_can_is_bound() {
    let refusals = [
        change!(Vec<i32> = vec![1] => Vec<Option<i64>>),
        change!(Vec<i32> = vec![2, 1] => BTreeSet<i32>),
        change!(BTreeMap<i8, i8> = [(1, 2)].into() => BTreeMap<i64, i64>),
        change!(String = "Small".into() => #[nearcopy(with = Named)] Size),
        change!(#[nearcopy(with = Json)] Narrow = Narrow { a: 1 } => serde_json::Value),
        change!(#[nearcopy(with = Json)] Vec<i32> = vec![2, 1] => #[nearcopy(with = Json)] Vec<f64>),
        change!(#[nearcopy(nested)] Option<Precise> = None => #[nearcopy(nested)] Option<Demanding>),
    ];
    assert_eq!(refusals, [""; 7]);
}

#[tokio::test(flavor = "multi_thread")]
async fn so_is_the_result_of_a_conversion_checked() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "pet", layout = 1, key(id))]
    struct Counted {
        id: i32,
        legs: BTreeMap<i8, i8>,
    }

    let directory = pets(1).await;
    let pair = |legs| Ok(vec![nearcopy::Value::from(vec![legs, 300.into()])].into());
    let evolution = Evolution::default().convert_field("pet", 0, "legs", pair);
    let refused = bind::<Counted>(directory.path(), evolution).await.unwrap_err();
    assert!(refused.message().contains("`300` does not fit i8"), "{refused}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_conversion_of_rows_rounds_nothing_that_it_leaves_alone() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", key(id))]
    struct Old {
        id: i32,
        float: f64,
        integer: i64,
        text: String,
    }

    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", key(id), layout = 1)]
    struct New {
        id: i32,
        float: f32,
        integer: f64,
        text: i64,
    }

    let exact = || Old { id: 1, float: 0.1, integer: 3, text: "7".into() };
    for (row, is_refused) in [
        (exact(), false),
        (Old { float: PRECISE.x, ..exact() }, true),
        (Old { integer: (1 << 53) + 1, ..exact() }, true),
        (Old { text: "007".into(), ..exact() }, true),
    ] {
        let directory = tempfile::tempdir().unwrap();
        plain(directory.path()).await.insert(&row).await.unwrap();
        let bound =
            bind::<New>(directory.path(), Evolution::default().convert_row("t", 0, Ok)).await;
        let refusal = bound.err().map(|error| error.message().contains("would become"));
        assert_eq!(refusal, is_refused.then_some(true), "{row:?}");
    }
}

/// An untyped table has recorded no types, just as one of the first release has not.
#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_has_recorded_no_types_opens_as_it_did() {
    #[derive(Debug, Storable)]
    #[nearcopy(table = "t", key(id))]
    struct Settings {
        id: i32,
        #[nearcopy(with = Json)]
        all: Narrow,
    }

    let directory = tempfile::tempdir().unwrap();
    let (store, mut schema) =
        (open(directory.path()).await, (*Settings::model().table().unwrap()).clone());
    schema.columns.iter_mut().for_each(|column| column.native.clear());
    store.define(nearcopy::Table::new(schema).unwrap()).await.unwrap();
    let row = nearcopy::Write::insert("t").set("id", 1).set("all", r#"{"a":1,"dropped":2}"#);
    nearcopy::Repository::write(&store, &row).await.unwrap();

    let settings = Database::new(Arc::new(store)).storage::<Settings>().await.unwrap();
    assert_eq!(settings.load(1).await.unwrap().all.a, 1);
}

/// The same names in two builds of a program, which only differ in a variant.
#[tokio::test(flavor = "multi_thread")]
async fn an_enum_cannot_lose_a_variant_that_is_stored() {
    let directory = tempfile::tempdir().unwrap();
    macro_rules! build {
        ($($variant:ident),+) => {{
            #[derive(Debug, Serialize, Deserialize)]
            enum Size { $($variant),+ }

            #[derive(Debug, Storable)]
            struct Shirt {
                #[nearcopy(key, with = Named)]
                size: Size,
            }

            match bind::<Shirt>(directory.path(), Evolution::default()).await {
                Ok(shirts) => {
                    $(shirts.try_insert(&Shirt { size: Size::$variant }).await.unwrap();)+
                    None
                }
                Err(error) => Some(error.to_string()),
            }
        }};
    }
    assert_eq!(build!(Small, Large), None);
    assert!(build!(Small).unwrap().contains("unknown variant `Large`"));
}
